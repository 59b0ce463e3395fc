//! Keeps bearer tokens out of the messages that no signature obliges us to store verbatim.

use std::sync::Arc;

use rescind_trust::{Jwt, TokenIssuer, redacted};
use serde_json::Value;

const MASK: &str = "[a token]";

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

/// Whether [`scrub`] has dropped a token from `value` that it could not replace by an id.
pub(crate) fn is_masked(value: &Value) -> bool {
    match value {
        Value::Array(elements) => elements.iter().any(is_masked),
        Value::Object(members) => members.values().any(is_masked),
        other => other == MASK,
    }
}

/// Whether a JWT is anywhere in `text`, even one that is damaged.
pub(crate) fn holds_a_token(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.=".contains(c));
    words.any(|word| {
        // `eyJ` is `{"` in base64, with which nearly every header starts.
        let starts_as_usual =
            |word: &str| word.starts_with("eyJ") && word.matches('.').count() >= 2;
        word.split('=').any(starts_as_usual) || word.rsplit('.').skip(2).any(ends_with_a_header)
    })
}

/// The header may be spaced and padded in any way, and may follow other text, as in `Bearer%20eyJ…`.
/// It must decode, since a name such as `surveyJs.example.com` is no token.
fn ends_with_a_header(part: &str) -> bool {
    /// Bounds the work on a long word.
    const MAX_STARTS: usize = 8;
    let part = part.trim_end_matches('=');
    let part = part.rsplit_once('=').map_or(part, |(_, value)| value);
    let braces = ["ey", "ew"].map(|start| part.match_indices(start).take(MAX_STARTS));
    let mut starts = std::iter::once(0).chain(braces.into_iter().flatten().map(|(start, _)| start));
    starts.any(|start| Jwt::is_header(&part[start..]))
}

fn mask(value: &mut Value) {
    match value {
        Value::String(text) if holds_a_token(text) => *text = MASK.into(),
        Value::Array(elements) => {
            for element in elements {
                mask(element);
            }
        }
        Value::Object(members) => {
            members.retain(|name, _| !holds_a_token(name));
            for member in members.values_mut() {
                mask(member);
            }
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
            "e30.example.com",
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

    #[test]
    fn a_token_is_found_however_its_header_is_spaced_or_padded() {
        // `{ "alg": "RS256" }`, the same after a space, and the same over three lines with padding.
        for header in [
            "eyAiYWxnIjogIlJTMjU2IiB9",
            "IHsgImFsZyI6ICJSUzI1NiIgfQ",
            "ewogICJhbGciOiAiUlMyNTYiCn0=",
        ] {
            for before in ["", "Bearer ", "?token="] {
                assert!(
                    holds_a_token(&format!("{before}{header}.e30=.c2ln")),
                    "{before}{header}"
                );
            }
        }
    }
}
