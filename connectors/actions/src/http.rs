//! Calling a destination over HTTP, and telling a passing failure from a lasting one.

use std::time::Duration;

use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::{
    Method, StatusCode, Url,
    header::{AUTHORIZATION, HeaderMap, HeaderValue, RETRY_AFTER},
};
use rescind_schemas::{Millis, Secret, setup::Mistake};
use rescind_trust::{Answer, FetchError, Outbound};
use serde_json::Value;

use crate::{Fault, destination::MAX_ATTEMPT, rule::BrokenRule};

/// RFC 8935's. Nothing else of an answer is repeated, since it may echo the request.
const SET_ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_key",
    "invalid_issuer",
    "invalid_audience",
    "authentication_failed",
    "access_denied",
];

/// A server that a destination calls, with our credential for it.
pub struct Endpoint {
    outbound: Outbound,
    authorization: Option<HeaderValue>,
    /// Statuses besides 2xx that count as delivered.
    pub(crate) accepted: Vec<u16>,
}

/// One request.
pub struct Call {
    /// Such as POST.
    pub method: Method,
    /// Its path may be a secret.
    pub url: Url,
    /// Without `Authorization`, which the endpoint adds.
    pub headers: HeaderMap,
    /// Perhaps empty.
    pub body: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
enum Refused {
    #[error("the answer is {0}")]
    Status(StatusCode),
    #[error("the answer is {0}: {1}")]
    SetError(StatusCode, &'static str),
}

impl Endpoint {
    /// `authorization` is the action's key of that name.
    pub fn new(authorization: Option<&Secret>, outbound: &Outbound) -> Result<Self, Mistake> {
        let mut endpoint = Self {
            outbound: outbound.clone(),
            authorization: None,
            accepted: Vec::new(),
        };
        if let Some(secret) = authorization {
            let mut value = HeaderValue::from_str(secret.expose())
                .map_err(|_| Mistake::new("authorization", BrokenRule::HeaderValue))?;
            value.set_sensitive(true);
            endpoint.authorization = Some(value);
        }
        Ok(endpoint)
    }

    /// One attempt.
    pub async fn call(&self, mut call: Call) -> Result<(), Fault> {
        if let Some(authorization) = &self.authorization {
            call.headers.insert(AUTHORIZATION, authorization.clone());
        }
        let unreachable = |error| Fault::passing(without_path(&error, &call.url));
        let request = self
            .outbound
            .request(call.method, &call.url)
            .map_err(unreachable)?;
        let request = request
            .headers(call.headers)
            .body(call.body)
            .timeout(MAX_ATTEMPT);
        let answer = self.outbound.send(request).await.map_err(unreachable)?;
        self.judge(&answer)
    }

    fn judge(&self, answer: &Answer) -> Result<(), Fault> {
        let status = answer.status;
        if status.is_success() || self.accepted.contains(&status.as_u16()) {
            return Ok(());
        }
        if matches!(status.as_u16(), 408 | 425 | 429 | 500..) {
            let header = answer.headers.get(RETRY_AFTER);
            let pause = header.and_then(|value| retry_after(value.to_str().ok()?, Millis::now()));
            return Err(Fault::busy(
                Refused::Status(status),
                pause.unwrap_or_default(),
            ));
        }
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let refused = match SET_ERRORS.into_iter().find(|code| body["err"] == *code) {
            Some(code) => Refused::SetError(status, code),
            None => Refused::Status(status),
        };
        Err(Fault::lasting(refused))
    }
}

/// A webhook's path may be its secret.
fn without_path(error: &FetchError, url: &Url) -> FetchError {
    let origin = url.origin().ascii_serialization();
    let with_path = format!("{origin}{}", url.path());
    FetchError::new(error.to_string().replace(&with_path, &origin))
}

fn retry_after(text: &str, now: Millis) -> Option<Duration> {
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = DateTimeParser::new().parse_timestamp(text).ok()?;
    Some(Millis(date.as_millisecond()).since(now))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let seconds = |text| retry_after(text, Millis(30_000)).map(|span| span.as_secs());
        assert_eq!(seconds("120"), Some(120));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:01:00 GMT"), Some(30));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:00:00 GMT"), Some(0));
        assert_eq!(seconds("-1"), None);
    }
}
