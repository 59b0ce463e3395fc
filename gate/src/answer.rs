//! A verdict as a status and headers, and the errors of the endpoints that answer in JSON.

use std::borrow::Cow;

use axum::{
    Json,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use rescind_schemas::{Risk, claim_texts};
use serde_json::json;

use crate::{Reason, Refusal, Token, Verdict};

const REASON: HeaderName = HeaderName::from_static("rescind-reason");
const PROMPT: HeaderName = HeaderName::from_static("rescind-prompt");
const SUBJECT: HeaderName = HeaderName::from_static("rescind-subject");
const ISSUER: HeaderName = HeaderName::from_static("rescind-issuer");
const RISK: HeaderName = HeaderName::from_static("rescind-risk");
const FAILED_OPEN: HeaderName = HeaderName::from_static("rescind-failed-open");

const UNPRINTABLE: &AsciiSet = &CONTROLS.add(b'%');

pub(crate) fn answer(verdict: &Verdict, token: Option<&Token>) -> (StatusCode, HeaderMap) {
    let mut headers = HeaderMap::with_capacity(4);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    let status = match verdict {
        Verdict::Permit {
            risk, failed_open, ..
        } => {
            if let Some(token) = token {
                if let Some(subject) = token.subject.as_deref().and_then(as_text) {
                    headers.insert(SUBJECT, subject);
                }
                if let Some(name) = as_text(&token.issuer.name) {
                    headers.insert(ISSUER, name);
                }
            }
            if *risk > Risk::Low {
                headers.insert(RISK, HeaderValue::from_static(risk.name()));
            }
            if *failed_open {
                headers.insert(
                    FAILED_OPEN,
                    HeaderValue::from_static(Reason::BlocklistUnavailable.name()),
                );
            }
            StatusCode::OK
        }
        Verdict::Refuse(refusal) => {
            headers.insert(REASON, HeaderValue::from_static(refusal.reason.name()));
            if let Some(prompt) = refusal.reason.prompt() {
                headers.insert(PROMPT, HeaderValue::from_static(prompt));
            }
            if let Some(challenge) = challenge(refusal, token)
                && let Ok(challenge) = HeaderValue::try_from(challenge)
            {
                headers.insert(header::WWW_AUTHENTICATE, challenge);
            }
            match refusal.reason {
                reason if reason.is_undecided() => {
                    headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
                    StatusCode::SERVICE_UNAVAILABLE
                }
                reason if reason.is_forbidden() => StatusCode::FORBIDDEN,
                _ => StatusCode::UNAUTHORIZED,
            }
        }
    };
    (status, headers)
}

/// For a verdict that is undecided. A plain no would have the caller end a session that may well be good.
pub(crate) fn cannot_tell(verdict: &Verdict) -> Response {
    let (status, headers) = answer(verdict, None);
    (
        status,
        headers,
        Json(json!({"error": "temporarily_unavailable"})),
    )
        .into_response()
}

pub(crate) fn malformed(why: &str) -> Response {
    (
        StatusCode::BAD_REQUEST,
        Json(json!({"error": "invalid_request", "error_description": why})),
    )
        .into_response()
}

/// Whether a request's header would pass for one of ours, and the answer does not replace it.
/// Servers in the manner of CGI read `_` as `-`.
pub(crate) fn is_forged(name: &str, answer: &HeaderMap) -> bool {
    name.strip_prefix("rescind")
        .is_some_and(|rest| rest.starts_with(['-', '_']))
        && !answer.contains_key(name)
}

/// The value of `WWW-Authenticate`, as RFC 6750, RFC 9470 or Microsoft words it.
fn challenge(refusal: &Refusal, token: Option<&Token>) -> Option<String> {
    let detail = refusal
        .detail
        .as_deref()
        .unwrap_or(refusal.reason.name())
        .replace(['"', '\\'], "'");
    Some(match refusal.reason {
        Reason::MissingToken => r#"Bearer realm="rescind""#.into(),
        Reason::InsufficientAssurance => {
            format!(r#"Bearer error="insufficient_user_authentication", acr_values="{detail}""#)
        }
        Reason::ClaimsRequired => r#"Bearer error="insufficient_scope""#.into(),
        reason if reason.is_revocation() && token.is_some_and(takes_claims_challenges) => {
            let revoked_at = refusal.grounds.iter().map(|ground| ground.field.at).max()?;
            let claims = json!({"access_token": {"nbf": {"essential": true, "value": revoked_at.0.to_string()}}});
            format!(
                r#"Bearer realm="", authorization_uri="{}", error="insufficient_claims", claims="{}""#,
                "https://login.microsoftonline.com/common/oauth2/authorize",
                STANDARD.encode(claims.to_string()),
            )
        }
        reason if reason.is_revocation() || reason == Reason::InvalidToken => {
            format!(r#"Bearer error="invalid_token", error_description="{detail}""#)
        }
        _ => return None,
    })
}

fn takes_claims_challenges(token: &Token) -> bool {
    token
        .claims()
        .get("xms_cc")
        .into_iter()
        .flat_map(claim_texts)
        .any(|capability| capability.eq_ignore_ascii_case("cp1"))
}

/// Percent-encodes what a header cannot carry, and the spaces at either end that it would lose.
fn as_text(text: &str) -> Option<HeaderValue> {
    const WITH_SPACE: &AsciiSet = &UNPRINTABLE.add(b' ');
    let set = if text.starts_with(' ') || text.ends_with(' ') {
        WITH_SPACE
    } else {
        UNPRINTABLE
    };
    HeaderValue::from_str(&Cow::from(utf8_percent_encode(text, set))).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subject_stays_text() {
        assert_eq!(
            as_text("a \"b\"/{c}\r\n%é").unwrap(),
            "a \"b\"/{c}%0D%0A%25%C3%A9"
        );
        assert_eq!(as_text("admin ").unwrap(), "admin%20");
    }
}
