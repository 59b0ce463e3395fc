//! What streams report, in metrics and in the log.

use opentelemetry::{KeyValue, global};

use crate::error::excerpt;

/// `step` is `reconcile`, `verify`, `poll` or `read`.
pub(crate) fn record_failure(stream: &str, step: &'static str, error: &dyn std::fmt::Display) {
    tracing::warn!(stream, step, %error, "a stream is failing");
    let meter = global::meter("rescind");
    let counter = meter.u64_counter("rescind.stream.failures");
    let counter = counter
        .with_description("Failed attempts to reconcile, verify, poll or read a stream")
        .build();
    counter.add(1, &[label(stream), KeyValue::new("step", step)]);
}

/// A `stream-updated` event. `status` is the transmitter's text.
pub(crate) fn record_update(stream: &str, status: &str, reason: Option<&str>) {
    let status = ["enabled", "paused", "disabled"]
        .into_iter()
        .find(|known| known.eq_ignore_ascii_case(status))
        .unwrap_or("unknown");
    let reason = reason.map(excerpt);
    tracing::warn!(
        stream,
        status,
        reason,
        "the transmitter changed the stream's status"
    );
    let meter = global::meter("rescind");
    let counter = meter.u64_counter("rescind.stream.updates");
    let counter = counter
        .with_description("`stream-updated` events, by the new status")
        .build();
    counter.add(1, &[label(stream), KeyValue::new("status", status)]);
}

pub(crate) fn label(stream: &str) -> KeyValue {
    KeyValue::new("stream", stream.to_owned())
}
