//! An answer whose status is no success.

use std::time::Duration;

use reqwest::StatusCode;
use rescind_schemas::Millis;
use url::Url;

use crate::{Answer, FetchError};

/// What is kept of such an answer.
#[derive(Debug, thiserror::Error)]
#[error("{why}")]
pub struct RefusedCall {
    /// It tells whether to try again.
    pub status: StatusCode,
    /// The pause that its `Retry-After` asks for.
    pub retry_after: Option<Duration>,
    /// The URL, the status and the detail, fit for a log.
    pub why: FetchError,
}

impl RefusedCall {
    /// `detail` is what may be repeated of the answer's body.
    pub fn new(url: &Url, answer: &Answer, detail: Option<&str>) -> Self {
        let detail = detail
            .map(|detail| format!(": {detail}"))
            .unwrap_or_default();
        Self {
            status: answer.status,
            retry_after: answer.retry_after(Millis::now()),
            why: FetchError::at(url, format_args!("the answer is {}{detail}", answer.status)),
        }
    }
}
