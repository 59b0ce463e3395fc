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

#[derive(Clone, Debug, thiserror::Error)]
pub enum Problem {
    #[error("there is no such transmitter")]
    UnknownTransmitter,
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("{0}")]
    Malformed(Cow<'static, str>),
    #[error("the token was not issued to this client")]
    AnothersToken,
    #[error(transparent)]
    Refused(#[from] SetError),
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
        match self {
            _ if self.is_ours() => (
                StatusCode::SERVICE_UNAVAILABLE,
                [(header::RETRY_AFTER, "1")],
                body,
            )
                .into_response(),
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
