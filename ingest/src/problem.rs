//! Why a message is not acknowledged, and how each standard words that.

use std::{
    borrow::Cow,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
};

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use rescind_schemas::{Millis, Source};
use rescind_trust::SetError;
use serde_json::json;

/// Why a message is not acknowledged. Its words go to the sender.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Problem {
    /// The path names a transmitter that is not configured.
    #[error("there is no such transmitter")]
    UnknownTransmitter,
    /// The request lacks its transmitter's credential, or has a wrong one.
    #[error("{0}")]
    Unauthenticated(&'static str),
    /// It cannot be read, or breaks a rule of its format. Sending it again will not help.
    #[error("{0}")]
    Malformed(Cow<'static, str>),
    /// A client may revoke only its own tokens.
    #[error("the token was not issued to this client")]
    AnothersToken,
    /// A signed message fails verification, or the keys to verify it cannot be fetched.
    #[error(transparent)]
    Refused(#[from] SetError),
    /// A verification event answers no request of ours.
    #[error("its `state` is not one that this receiver asked for")]
    WrongState,
    /// It is in the journal, but stops no token, and its sender must not think otherwise.
    #[error("it stops no token: {0}")]
    Ineffective(String),
    /// Our fault: the sender should try again.
    #[error("{0}")]
    Unavailable(&'static str),
}

impl Problem {
    /// Those that a known sender can be given.
    pub(crate) const CODES: [&str; 7] = [
        "authentication_failed",
        "invalid_request",
        "invalid_key",
        "invalid_issuer",
        "invalid_audience",
        "invalid_state",
        "temporarily_unavailable",
    ];

    /// [`Self::Malformed`], from a fixed or a formatted text.
    pub fn malformed(why: impl Into<Cow<'static, str>>) -> Self {
        Self::Malformed(why.into())
    }

    /// RFC 8935's `err`, where it has one.
    pub fn code(&self) -> &'static str {
        match self {
            Self::UnknownTransmitter => "not_found",
            Self::Unauthenticated(_) => "authentication_failed",
            Self::Malformed(_) | Self::Ineffective(_) => "invalid_request",
            Self::AnothersToken => "unauthorized_client",
            Self::Refused(refusal) => refusal.code().unwrap_or("temporarily_unavailable"),
            Self::WrongState => "invalid_state",
            Self::Unavailable(_) => "temporarily_unavailable",
        }
    }

    /// Whether the fault is on our side, so that the same message may succeed later.
    pub fn is_ours(&self) -> bool {
        matches!(
            self,
            Self::Unavailable(_) | Self::Refused(SetError::KeysUnavailable)
        )
    }

    /// At most ten lines a second, since anyone can cause one. The metric counts them all.
    pub(crate) fn log(&self, source: &Source) {
        static LAST_TENTH: AtomicI64 = AtomicI64::new(0);
        let tenth = Millis::now().0 / 100;
        if LAST_TENTH.swap(tenth, Relaxed) != tenth {
            tracing::warn!(%source, code = self.code(), why = self.to_string(), "a message is not acknowledged");
        }
    }

    /// As RFC 8935 words it.
    pub(crate) fn for_push(self) -> Response {
        self.respond(json!({"err": self.code(), "description": self.to_string()}))
    }

    fn respond(&self, body: serde_json::Value) -> Response {
        let body = (
            [
                (header::CONTENT_LANGUAGE, "en"),
                (header::CACHE_CONTROL, "no-store"),
            ],
            Json(body),
        );
        if self.is_ours() {
            let retry = [(header::RETRY_AFTER, "1")];
            return (StatusCode::SERVICE_UNAVAILABLE, retry, body).into_response();
        }
        match self {
            Self::UnknownTransmitter => (StatusCode::NOT_FOUND, body).into_response(),
            _ => (StatusCode::BAD_REQUEST, body).into_response(),
        }
    }
}

/// As OAuth words it.
impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let error = if matches!(self, Self::Refused(_)) && !self.is_ours() {
            "invalid_request"
        } else {
            self.code()
        };
        self.respond(json!({"error": error, "error_description": self.to_string()}))
    }
}
