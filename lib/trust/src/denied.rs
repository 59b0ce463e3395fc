//! Why a client is turned away, and the answer that tells it so.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;

/// Why a caller is not served as a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    /// It has not proved who it is. An unknown client is not told apart from a wrong credential.
    #[error("the client is unknown, or its credential is wrong")]
    Unauthenticated,
    /// It is known, and its `may` lacks the permission.
    #[error("the client may not do this")]
    Forbidden,
    /// Its assertion cannot be checked now, and may well be good.
    #[error("the client's keys cannot be fetched")]
    KeysUnavailable,
}

/// As RFC 6749 words it.
impl IntoResponse for Denied {
    fn into_response(self) -> Response {
        let body = |error| Json(json!({"error": error, "error_description": self.to_string()}));
        match self {
            Self::Unauthenticated => {
                let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="rescind""#)];
                (StatusCode::UNAUTHORIZED, challenge, body("invalid_client")).into_response()
            }
            Self::Forbidden => (StatusCode::FORBIDDEN, body("unauthorized_client")).into_response(),
            Self::KeysUnavailable => {
                let retry = [(header::RETRY_AFTER, "1")];
                (
                    StatusCode::SERVICE_UNAVAILABLE,
                    retry,
                    body("temporarily_unavailable"),
                )
                    .into_response()
            }
        }
    }
}
