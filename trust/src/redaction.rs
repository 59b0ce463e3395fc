//! A subject may be a live token, which must not reach the journal.

use std::sync::Arc;

use rescind_schemas::{Claims, Kind, redact_tokens, token_fingerprint};
use serde_json::Value;

use crate::{Jwt, TokenIssuer};

/// `claims` with each such token replaced by the ids that `issuers` know it by, if there is one.
pub fn redacted(claims: &Claims, issuers: &[Arc<TokenIssuer>]) -> Option<Claims> {
    if !has_token(claims) {
        return None;
    }
    let identify = |token: &str, kind| {
        let named = Jwt::parse(token.trim()).ok().and_then(|jwt| {
            let issuer = issuers
                .iter()
                .find(|issuer| jwt.text("iss").is_some_and(|iss| issuer.iss.is(iss)));
            issuer?.config.claims.first(kind, &jwt.claims)
        });
        named.or_else(|| (kind == Kind::Token).then(|| token_fingerprint(token.trim())))
    };
    let mut claims = claims.clone();
    redact_tokens(&mut claims, &identify).then_some(claims)
}

fn has_token(members: &Claims) -> bool {
    let values = members.values().flat_map(|value| {
        value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
    });
    members.contains_key("token") || values.filter_map(Value::as_object).any(has_token)
}
