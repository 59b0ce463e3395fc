//! Why a call to a transmitter failed.

use std::time::Duration;

use rescind_schemas::Finding;
use rescind_trust::{FetchError, GrantError, RefusedCall};

/// A transmitter cannot make us deaf for longer.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(900);
const MAX_EXCERPT: usize = 300;

/// Why an operation on a stream failed. It never holds a credential.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    /// The call could not be made, or what came back is of no use.
    #[error(transparent)]
    Fetch(#[from] FetchError),
    /// The transmitter answered with a status that is no success.
    #[error(transparent)]
    Refused(RefusedCall),
    /// Its token endpoint gave us no token.
    #[error(transparent)]
    Login(RefusedCall),
    /// The transmitter's metadata lacks this endpoint.
    #[error("the transmitter publishes no `{0}`")]
    Unsupported(&'static str),
    /// None of the streams that our credential can see is the declared one.
    #[error("the transmitter has no stream of ours")]
    NoStream,
    /// The stream that has our description, or the only one that our credential may have, is in use.
    #[error("the stream that it would use seems to be another deployment's: {whose}")]
    Occupied {
        /// Its `stream_id`.
        id: String,
        /// Its description, and how it is delivered.
        whose: String,
    },
    /// Our stream is no longer described or delivered as declared, but like this.
    #[error("the stream's delivery or description is not the declared one: {0}")]
    Changed(String),
    /// Its pushes bear the transmitter's signature, and are refused for their `Authorization`.
    #[error("the transmitter pushes without the secret that it was given")]
    StaleSecret,
    /// The transmitter answered an update with success, and the stream is still not as declared.
    #[error("the transmitter accepted the change, and did not make it")]
    NotTaken,
    /// The answer to a poll is not what RFC 8936 defines, so it may well come from something else.
    #[error("the answer to a poll has no `sets`")]
    NoSets,
    /// The stream names another issuer, or none where the transmitter is held to be `strict`.
    #[error("the stream's `iss` is not the transmitter's")]
    Issuer,
    /// The stream is addressed to these audiences, so each of its events would be refused.
    #[error("the stream's `aud` is {0}, which is not among the transmitter's `audiences`")]
    Audience(String),
    /// Someone decided so, and it is for a person to decide otherwise.
    #[error("the stream is {0}")]
    NotEnabled(String),
    /// The transmitter offers none of the events that we ask for.
    #[error("the stream delivers none of the declared events")]
    NoEvents,
    /// A verification event was asked for, and was not processed within this time.
    #[error("no verification came through within {0:?}")]
    Unverified(Duration),
    /// The journal, where a verification event is looked for, could not be read.
    #[error(transparent)]
    Journal(#[from] rescind_journal::Error),
}

impl StreamError {
    pub(crate) fn status(&self) -> Option<u16> {
        match self {
            Self::Refused(call) => Some(call.status.as_u16()),
            _ => None,
        }
    }

    /// Zero unless the transmitter asked for more, and 15 minutes at most.
    pub(crate) fn retry_after(&self) -> Duration {
        match self {
            Self::Refused(call) | Self::Login(call) => {
                call.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER)
            }
            _ => Duration::ZERO,
        }
    }

    /// Whether the transmitter lacks the operation, as the Interoperability Profile allows.
    pub(crate) fn is_unsupported(&self) -> bool {
        matches!(self, Self::Unsupported(_)) || matches!(self.status(), Some(405 | 501))
    }

    pub(crate) fn is_temporary(&self) -> bool {
        match self {
            Self::Fetch(error) => error.is_outage(),
            Self::Refused(call) | Self::Login(call) => {
                matches!(call.status.as_u16(), 429 | 500 | 502..)
            }
            _ => false,
        }
    }

    /// As a fault of the stream of this name.
    pub(crate) fn finding(&self, name: &str) -> Finding {
        Finding::fault(self.to_string(), self.remedy(name))
    }

    fn remedy(&self, name: &str) -> String {
        if let Self::Fetch(error) = self
            && let Some(remedy) = error.remedy()
        {
            return remedy.into();
        }
        match self {
            Self::NoStream => format!("start ingest, or run `rescind stream create {name}`"),
            Self::Occupied { id, .. } => format!(
                "give each deployment a client and a description of its own, or take it over with `rescind stream update {name} --id {id}`"
            ),
            Self::Changed(_) => format!(
                "if another deployment has done that, give each a client of its own; else run `rescind stream update {name}`"
            ),
            Self::StaleSecret => format!(
                "run `rescind stream delete {name}`; if it can send no header at all, remove transmitters.{name}.authorization"
            ),
            Self::NotEnabled(_) => format!("run `rescind stream enable {name}`"),
            Self::NoEvents => {
                format!("enable them at the transmitter, or name others in streams.{name}.events")
            }
            Self::Audience(_) => format!("add it to transmitters.{name}.audiences"),
            Self::Unsupported(_) => {
                format!("set the stream up at the transmitter, and remove streams.{name}")
            }
            Self::NoSets => "check the URL that is polled, and any proxy on the way to it".into(),
            Self::Unverified(_) => {
                "check that the transmitter can deliver to ingest, and that a processor runs".into()
            }
            Self::Journal(error) => error.remedy().into(),
            Self::Login(_) if !self.is_temporary() => {
                format!("check the client and the scope of streams.{name}")
            }
            _ if matches!(self.status(), Some(400 | 401 | 403)) => {
                format!("check the credential of streams.{name}, and its scopes at the transmitter")
            }
            _ => format!(
                "check that the transmitter is up, and any poll_url of streams.{name}, or else transmitters.{name}.iss"
            ),
        }
    }
}

impl From<GrantError> for StreamError {
    fn from(error: GrantError) -> Self {
        match error {
            GrantError::Fetch(error) => Self::Fetch(error),
            GrantError::Refused(call) => Self::Login(call),
        }
    }
}

/// Another party's text, fit for a log or a terminal.
pub(crate) fn excerpt(text: &str) -> String {
    text.chars()
        .take(MAX_EXCERPT)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

#[cfg(test)]
mod tests {
    use reqwest::StatusCode;

    use super::*;

    #[test]
    fn retry_after_has_a_limit() {
        let error = StreamError::Refused(RefusedCall {
            status: StatusCode::TOO_MANY_REQUESTS,
            retry_after: Some(Duration::MAX),
            why: FetchError::new("busy"),
        });
        assert_eq!(error.retry_after().as_secs(), 900);
    }
}
