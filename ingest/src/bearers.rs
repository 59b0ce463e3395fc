//! Keeps bearer tokens out of the messages that no signature obliges us to store verbatim.

use std::sync::Arc;

use rescind_trust::{TokenIssuer, redacted};
use serde_json::Value;

/// A token that is a subject becomes its id, and any other text that holds a JWT is dropped.
pub(crate) fn scrub(value: &mut Value, issuers: &[Arc<TokenIssuer>]) {
    if let Some(members) = value.as_object().and_then(|members| redacted(members, issuers)) {
        *value = members.into();
    }
    mask(value);
}

/// A JWT starts with `{"` in base64, and has at least three parts.
pub(crate) fn holds_a_token(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.any(|word| word.starts_with("eyJ") && word.matches('.').count() >= 2)
}

fn mask(value: &mut Value) {
    match value {
        Value::String(text) if holds_a_token(text) => *text = "[a token]".into(),
        Value::Array(elements) => elements.iter_mut().for_each(mask),
        Value::Object(members) => members.values_mut().for_each(mask),
        _ => {}
    }
}
