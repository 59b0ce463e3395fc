//! Calling a target over HTTP, and telling a passing failure from a lasting one.

use std::time::Duration;

use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::{
    Method, Url,
    header::{AUTHORIZATION, HeaderMap, HeaderValue, RETRY_AFTER},
};
use rescind_schemas::Millis;
use rescind_trust::{Answer, FetchError, Outbound};
use serde_json::Value;

use super::{
    ActionConfig,
    action::{ATTEMPT, Fault},
};

/// RFC 8935's. Nothing else of an answer is repeated, since it may echo the request.
const SET_ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_key",
    "invalid_issuer",
    "invalid_audience",
    "authentication_failed",
    "access_denied",
];

pub(super) struct Endpoint {
    outbound: Outbound,
    authorization: Option<HeaderValue>,
    accept: Vec<u16>,
}

pub(super) struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Endpoint {
    pub fn new(config: &ActionConfig, outbound: &Outbound) -> Result<Self, String> {
        let authorization = config
            .authorization
            .as_ref()
            .map(|secret| HeaderValue::from_str(secret.expose()));
        let mut authorization = authorization
            .transpose()
            .map_err(|_| "authorization: cannot stand in a header")?;
        authorization
            .iter_mut()
            .for_each(|value| value.set_sensitive(true));
        Ok(Self {
            outbound: outbound.clone(),
            authorization,
            accept: config.accept.clone().unwrap_or_default(),
        })
    }

    pub fn url(outbound: &Outbound, text: &str) -> Result<Url, String> {
        outbound.endpoint(text).map_err(|why| format!("url: {why}"))
    }

    pub async fn call(
        &self,
        Call {
            method,
            url,
            mut headers,
            body,
        }: Call,
    ) -> Result<(), Fault> {
        headers.extend(
            self.authorization
                .clone()
                .map(|value| (AUTHORIZATION, value)),
        );
        // A webhook's path may be its secret.
        let unreachable = |error: FetchError| {
            let origin = url.origin().ascii_serialization();
            Fault::passing(
                error
                    .to_string()
                    .replace(&format!("{origin}{}", url.path()), &origin),
            )
        };
        let request = self.outbound.request(method, &url).map_err(unreachable)?;
        let request = request.headers(headers).body(body).timeout(ATTEMPT);
        self.judge(&self.outbound.send(request).await.map_err(unreachable)?)
    }

    fn judge(&self, answer: &Answer) -> Result<(), Fault> {
        let (status, why) = (
            answer.status.as_u16(),
            format!("the answer is {}", answer.status),
        );
        if answer.status.is_success() || self.accept.contains(&status) {
            return Ok(());
        }
        if matches!(status, 408 | 425 | 429 | 500..) {
            let header = answer
                .headers
                .get(RETRY_AFTER)
                .and_then(|value| value.to_str().ok());
            return Err(Fault::Passing {
                why,
                retry_after: header.and_then(|text| retry_after(text, Millis::now())),
            });
        }
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        Err(Fault::Lasting(
            match SET_ERRORS.into_iter().find(|code| body["err"] == *code) {
                Some(code) => format!("{why}: {code}"),
                None => why,
            },
        ))
    }
}

fn retry_after(text: &str, now: Millis) -> Option<Duration> {
    let date = || {
        DateTimeParser::new()
            .parse_timestamp(text)
            .ok()
            .map(|time| Millis(time.as_millisecond()).since(now))
    };
    text.parse().ok().map(Duration::from_secs).or_else(date)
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
