//! An entry as it is read back, and making sense of its bytes.

use std::collections::HashMap;

use bytes::Bytes;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use rescind_schemas::{Lane, Millis};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// One item of a topic, with its place in the log.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The topic and partition that it was read from.
    pub lane: Lane,
    /// Its place in that lane. Offsets rise, but can have gaps.
    pub offset: i64,
    /// When the log took it.
    pub time: Millis,
    /// JSON if Rescind wrote it, or empty for a tick. Others may have written anything.
    pub value: Bytes,
    /// The W3C `traceparent` of the span that wrote it.
    pub trace: Option<String>,
}

/// Where an entry stops making sense. Only the place, since serde's message may quote the entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "offset {offset} of {}/{} is unreadable at column {column}",
    lane.topic.name(),
    lane.partition
)]
pub struct Unreadable {
    lane: Lane,
    offset: i64,
    column: usize,
}

impl Entry {
    /// Reads the value as JSON. The error never quotes it.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Unreadable> {
        let unreadable = |column| Unreadable {
            lane: self.lane,
            offset: self.offset,
            column,
        };
        // Checking the encoding once is quicker than for each string.
        let text =
            str::from_utf8(&self.value).map_err(|error| unreadable(error.valid_up_to() + 1))?;
        serde_json::from_str(text).map_err(|error| unreadable(error.column()))
    }

    /// For one that cannot be parsed: whether it is Rescind's all the same, as against junk.
    ///
    /// Junk is passed over. This may be a revocation, and has to be waited on.
    pub fn is_of_a_later_release(&self) -> bool {
        let Ok(Value::Object(outer)) = serde_json::from_slice(&self.value) else {
            return false;
        };
        // An entry of `waiting` is wrapped in the name of its variant.
        let wrapped = match outer.values().next() {
            Some(Value::Object(inner)) if outer.len() == 1 => Some(inner),
            _ => None,
        };
        let members = wrapped.unwrap_or(&outer);
        let has = |name| members.contains_key(name);
        match members.get("v").and_then(Value::as_u64) {
            None | Some(0) => false,
            Some(1) => {
                let is_a_message = has("id") && has("body");
                let is_a_command = has("message") && has("anchor");
                wrapped.is_some() || is_a_message || is_a_command
            }
            Some(_) => wrapped.is_some() || members.len() > 1,
        }
    }

    /// Makes `span`, which must not have been entered yet, part of the trace that wrote this entry.
    pub fn adopt(&self, span: &Span) {
        if let Some(trace) = &self.trace {
            let headers = HashMap::from([("traceparent".to_owned(), trace.clone())]);
            let _ = span.set_parent(TraceContextPropagator::new().extract(&headers));
        }
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::Topic;

    use super::*;

    #[test]
    fn a_later_releases_entry_is_told_from_junk() {
        let cases = [
            (r#"{"v":2,"anything":1}"#, true),
            (r#"{"v":1,"id":"a","body":{"new":{}}}"#, true),
            (
                r#"{"v":1,"message":"a","anchor":{},"fields":["new"]}"#,
                true,
            ),
            (r#"{"postponed":{"v":1}}"#, true),
            (r#"{"v":1}"#, false),
            (r#"{"v":99}"#, false),
            (r#"{"id":"a","body":"another system's"}"#, false),
            ("[1]", false),
            ("", false),
        ];
        for (value, expected) in cases {
            let entry = Entry {
                lane: Topic::Commands.lane(0),
                offset: 0,
                time: Millis(0),
                value: value.into(),
                trace: None,
            };
            assert_eq!(entry.is_of_a_later_release(), expected, "{value}");
        }
    }
}
