//! Whether a push comes from its transmitter, by the credentials of the request.

use aws_lc_rs::hmac;
use axum::http::request::Parts;

use crate::{Transmitter, certificate::is_certified};

/// The credential that a push lacks, or has wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.as_str())]
pub enum PushError {
    /// It does not carry the transmitter's `authorization`.
    Authorization,
    /// Its body is not signed with the transmitter's `hmac_secret`.
    Hmac,
    /// It came with no certificate for the transmitter's `certificate_name`.
    Certificate,
}

impl PushError {
    /// The words that it displays, without an allocation.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Authorization => "the Authorization header is missing or wrong",
            Self::Hmac => "X-Hub-Signature-256 is missing or wrong",
            Self::Certificate => "the client certificate is missing or wrong",
        }
    }
}

impl Transmitter {
    /// Whether a push proves who sent it, apart from its signature.
    pub fn has_credential(&self) -> bool {
        let config = &self.config;
        config.authorization.is_some()
            || config.hmac_secret.is_some()
            || config.certificate_name.is_some()
    }

    /// Checks every credential that is configured for a push.
    pub fn authenticate_push(&self, request: &Parts, body: &[u8]) -> Result<(), PushError> {
        let header = |name| {
            request
                .headers
                .get(name)
                .map_or(&[][..], |value| value.as_bytes().trim_ascii())
        };
        if let Some(ours) = &self.config.authorization
            && !ours.matches(header("authorization"))
        {
            return Err(PushError::Authorization);
        }
        if let Some(secret) = &self.config.hmac_secret {
            let tag = header("x-hub-signature-256")
                .strip_prefix(b"sha256=")
                .and_then(|tag| hex::decode(tag).ok());
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
            hmac::verify(&key, body, &tag.unwrap_or_default()).map_err(|_| PushError::Hmac)?;
        }
        if let Some(name) = self.config.certificate_name.as_deref()
            && !is_certified(request, Some(name))
        {
            return Err(PushError::Certificate);
        }
        Ok(())
    }
}
