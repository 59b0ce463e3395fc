//! Keeps bearer tokens out of the messages that no signature obliges us to store verbatim.

use std::sync::Arc;

use rescind_schemas::is_jwt;
use rescind_trust::{TokenIssuer, redacted};
use serde_json::Value;

/// A token that is a subject becomes its id, and any other text that holds a JWT is dropped.
pub(crate) fn scrub(value: &mut Value, issuers: &[Arc<TokenIssuer>]) {
    if let Some(members) = value
        .as_object()
        .and_then(|members| redacted(members, issuers))
    {
        *value = members.into();
    }
    mask(value);
}

/// A JWT starts with `{"` in base64, and has at least three parts.
pub(crate) fn holds_a_token(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.any(|word| {
        (word.starts_with("eyJ") && word.matches('.').count() >= 2) || has_a_header_inside(word)
    })
}

/// As in `Bearer%20eyJ…`. Here the header must decode, since a name such as `surveyJs.example.com` is no token.
fn has_a_header_inside(word: &str) -> bool {
    let mut headers = word
        .rsplit('.')
        .skip(2)
        .filter_map(|part| Some(&part[part.find("eyJ")?..]));
    headers.any(|header| is_jwt(&format!("{header}..")))
}

fn mask(value: &mut Value) {
    match value {
        Value::String(text) if holds_a_token(text) => *text = "[a token]".into(),
        Value::Array(elements) => elements.iter_mut().for_each(mask),
        Value::Object(members) => {
            members.retain(|name, _| !holds_a_token(name));
            members.values_mut().for_each(mask);
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const JWT: &str = "eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJqYW5lIn0.c2ln";

    #[test]
    fn a_token_is_found_whatever_comes_before_it() {
        for before in [
            "",
            "Bearer ",
            "Bearer%20",
            "?next=%2F%3Ftoken%3D",
            "session-",
            "v1.",
        ] {
            assert!(holds_a_token(&format!("{before}{JWT}")), "{before}");
        }
        for text in [
            "surveyJs.example.com",
            "joeyJ.smith.jr@example.com",
            "eyJ",
            "",
        ] {
            assert!(!holds_a_token(text), "{text}");
        }
    }

    #[test]
    fn a_token_is_dropped_as_a_value_and_as_a_name() {
        let mut payload = json!({"seen": [JWT, "text"], "calls": {JWT: 9000, "other": 1}});
        scrub(&mut payload, &[]);
        assert_eq!(
            payload,
            json!({"seen": ["[a token]", "text"], "calls": {"other": 1}})
        );
    }
}
