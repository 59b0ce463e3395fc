//! A subject may be a live token, which must not reach the journal.

use std::sync::Arc;

use rescind_schemas::{Claims, Kind, is_jwt, redact_tokens, token_fingerprint};
use serde_json::Value;

use crate::{Jwt, TokenIssuer, issuer_of};

/// `claims` with each such token replaced by the ids that `issuers` know it by, if there is one.
pub fn redacted(claims: &Claims, issuers: &[Arc<TokenIssuer>]) -> Option<Claims> {
    if !may_have_token(claims) {
        return None;
    }
    let identify = |given: &str, kind| {
        // It may come as it is copied from a header.
        let token = given.split_whitespace().find(|word| is_jwt(word));
        let token = token.unwrap_or(given.trim());
        let named = Jwt::peek(token).and_then(|claims| {
            issuer_of(issuers, &claims)?
                .config
                .claims
                .first(kind, &claims)
        });
        named.or_else(|| (kind == Kind::Token).then(|| token_fingerprint(token)))
    };
    let mut claims = claims.clone();
    redact_tokens(&mut claims, &identify).then_some(claims)
}

/// Spares the usual event a copy of its claims.
fn may_have_token(members: &Claims) -> bool {
    let text = |name| {
        members
            .get(name)
            .and_then(Value::as_str)
            .unwrap_or_default()
    };
    if members.contains_key("token") || text("jti").contains('.') || is_jwt(text("id")) {
        return true;
    }
    let values = members.values().flat_map(|value| {
        value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
    });
    values.filter_map(Value::as_object).any(may_have_token)
}
