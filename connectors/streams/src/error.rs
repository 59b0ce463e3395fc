//! Why a call to a transmitter failed.

use std::time::Duration;

use reqwest::{StatusCode, header};
use rescind_schemas::Millis;
use rescind_trust::{Answer, FetchError};

/// A transmitter cannot make us deaf for longer.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(900);
const MAX_EXCERPT: usize = 300;

/// Why an operation on a stream failed. It never holds a credential.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    /// The call could not be made, or what came back is of no use.
    #[error(transparent)]
    Fetch(#[from] FetchError),
    /// The transmitter, or its token endpoint, answered with a status that is no success.
    #[error("{why}")]
    Refused {
        /// The answer's HTTP status, which tells whether to try again.
        status: StatusCode,
        /// The pause that its `Retry-After` asks for, up to 15 minutes.
        retry_after: Option<Duration>,
        /// The URL, the status and an excerpt of the explanation, fit for a log.
        why: FetchError,
    },
    /// The transmitter's metadata lacks this endpoint.
    #[error("the transmitter publishes no `{0}`")]
    Unsupported(&'static str),
    /// None of the streams that our credential can see is the declared one.
    #[error("the transmitter has no stream of ours")]
    NoStream,
    /// The stream names another issuer, or none where the transmitter is held to be `strict`.
    #[error("the stream's `iss` is not the transmitter's")]
    Issuer,
    /// The stream is addressed to these audiences, so each of its events would be refused.
    #[error("the stream's `aud` is {0}, which is not among the transmitter's `audiences`")]
    Audience(String),
    /// A verification event was asked for, and was not processed within this time.
    #[error("no verification came through within {0:?}")]
    Unverified(Duration),
    /// The journal, where a verification event is looked for, could not be read.
    #[error(transparent)]
    Journal(#[from] rescind_journal::Error),
}

impl StreamError {
    /// `detail` is what may be repeated of the answer.
    pub(crate) fn refused(url: &url::Url, answer: &Answer, detail: Option<&str>) -> Self {
        let detail = detail
            .map(|detail| format!(": {}", excerpt(detail)))
            .unwrap_or_default();
        let retry_after = answer
            .headers
            .get(header::RETRY_AFTER)
            .and_then(|value| value.to_str().ok());
        Self::Refused {
            status: answer.status,
            retry_after: retry_after.and_then(|value| delay(value, Millis::now())),
            why: FetchError::at(url, format_args!("the answer is {}{detail}", answer.status)),
        }
    }

    pub(crate) fn status(&self) -> Option<u16> {
        match self {
            Self::Refused { status, .. } => Some(status.as_u16()),
            _ => None,
        }
    }

    /// Zero unless the transmitter asked for more.
    pub(crate) fn retry_after(&self) -> Duration {
        match self {
            Self::Refused { retry_after, .. } => retry_after.unwrap_or_default(),
            _ => Duration::ZERO,
        }
    }

    /// Whether the transmitter lacks the operation, as the Interoperability Profile allows.
    pub(crate) fn is_unsupported(&self) -> bool {
        matches!(self, Self::Unsupported(_)) || matches!(self.status(), Some(405 | 501))
    }

    pub(crate) fn is_temporary(&self) -> bool {
        matches!(self, Self::Fetch(error) if error.is_outage())
            || matches!(self.status(), Some(429 | 500 | 502..))
    }
}

/// Another party's text, fit for a log or a terminal.
pub(crate) fn excerpt(text: &str) -> String {
    text.chars()
        .take(MAX_EXCERPT)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// `Retry-After` is a number of seconds, or a date.
fn delay(retry_after: &str, now: Millis) -> Option<Duration> {
    let delay = match retry_after.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = jiff::fmt::rfc2822::DateTimeParser::new()
                .parse_timestamp(retry_after)
                .ok()?;
            Millis(date.as_millisecond()).since(now)
        }
    };
    Some(delay.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_has_a_limit() {
        let seconds = |text| delay(text, Millis(10_000)).map(|delay| delay.as_secs());
        assert_eq!(seconds("7"), Some(7));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:01:00 GMT"), Some(50));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:00:01 GMT"), Some(0));
        assert_eq!(seconds("86400"), Some(900));
        assert_eq!(seconds("soon"), None);
    }
}
