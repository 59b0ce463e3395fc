//! SSF streams, as their receiver; and the other deliveries that we fetch rather than wait for.

mod access;
mod api;
mod config;
mod error;
mod inspect;
mod keeper;
mod reconcile;
mod stream;
pub(crate) mod subjects;
pub(crate) mod verification;
mod wire;

use std::collections::BTreeMap;

use futures_util::future::join_all;
use opentelemetry::{KeyValue, global};
use rescind_journal::Journal;
use rescind_schemas::Finding;
use rescind_trust::Directory;
use tokio_util::sync::CancellationToken;

pub use self::{
    config::StreamConfig,
    error::StreamError,
    stream::Stream,
    wire::{Configuration, Metadata, Status},
};
use crate::{Ingest, inbox::Subscription, poll};

/// The section `[streams]`, checked and linked.
#[derive(Default)]
pub struct Streams {
    over_http: BTreeMap<String, Stream>,
    over_kafka: BTreeMap<String, Subscription>,
}

impl Streams {
    /// Does no I/O, and demands no secret. An error starts with the key that is wrong.
    pub fn new(
        configs: BTreeMap<String, StreamConfig>,
        directory: &Directory,
        journal: &rescind_journal::Config,
    ) -> Result<Self, String> {
        let mut streams = Self::default();
        for (name, config) in configs {
            config.check(&format!("streams.{name}"))?;
            if let Some(topic) = &config.topic {
                streams.over_kafka.insert(name.clone(), Subscription::new(&name, topic, directory, journal)?);
                continue;
            }
            let transmitter = directory.transmitter(&name);
            let transmitter = transmitter.ok_or_else(|| format!("streams.{name}: there is no transmitters.{name}"))?;
            streams.over_http.insert(name, Stream::new(config, transmitter.clone(), directory.outbound())?);
        }
        Ok(streams)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.over_http.keys().chain(self.over_kafka.keys()).map(String::as_str)
    }

    /// The stream of that name, if it is one that we manage at its transmitter.
    pub fn managed(&self, name: &str) -> Option<&Stream> {
        self.over_http.get(name).filter(|stream| stream.is_managed())
    }

    /// What is wrong with the stream of that name. It changes nothing, and takes no event.
    pub async fn inspect(&self, name: &str) -> Vec<Finding> {
        match (self.over_http.get(name), self.over_kafka.get(name)) {
            (Some(stream), _) => stream.inspect().await,
            (_, Some(subscription)) => subscription.inspect().await,
            (None, None) => Vec::new(),
        }
    }

    pub(crate) fn demand_credentials(&self) -> Result<(), String> {
        self.over_http.values().try_for_each(Stream::demand_credential)
    }

    pub(crate) async fn run(&self, ingest: &Ingest, journal: &Journal, shutdown: &CancellationToken) {
        let streams = || self.over_http.values();
        let keepers = streams().filter(|stream| stream.is_managed()).map(|stream| keeper::run(stream, journal));
        let pollers = streams().filter(|stream| stream.is_polled()).map(|stream| poll::run(ingest, stream, shutdown));
        let readers = self.over_kafka.values().map(|subscription| subscription.run(ingest, shutdown));
        tokio::join!(shutdown.run_until_cancelled(join_all(keepers)), join_all(pollers), join_all(readers));
    }
}

pub(crate) fn record_health(stream: &str, healthy: bool) {
    let meter = global::meter("rescind");
    let gauge = meter.u64_gauge("rescind.stream.healthy");
    let gauge =
        gauge.with_description("1 if a stream is reconciled, enabled and its last verification arrived").build();
    gauge.record(healthy.into(), &[label(stream)]);
}

/// `step` is `reconcile`, `verify`, `poll` or `read`.
pub(crate) fn record_failure(stream: &str, step: &'static str, error: &dyn std::fmt::Display) {
    tracing::warn!(stream, step, %error, "a stream is failing");
    let meter = global::meter("rescind");
    let counter = meter.u64_counter("rescind.stream.failures");
    let counter = counter.with_description("Failed attempts to reconcile, verify, poll or read a stream").build();
    counter.add(1, &[label(stream), KeyValue::new("step", step)]);
}

/// A `stream-updated` event. `status` is the transmitter's text.
pub(crate) fn record_update(stream: &str, status: &str, reason: Option<&str>) {
    let status = ["enabled", "paused", "disabled"].into_iter().find(|known| known.eq_ignore_ascii_case(status));
    let (status, reason) = (status.unwrap_or("unknown"), reason.map(error::excerpt));
    tracing::warn!(stream, status, reason, "the transmitter changed the stream's status");
    let meter = global::meter("rescind");
    let counter = meter.u64_counter("rescind.stream.updates");
    let counter = counter.with_description("`stream-updated` events, by the new status").build();
    counter.add(1, &[label(stream), KeyValue::new("status", status)]);
}

fn label(stream: &str) -> KeyValue {
    KeyValue::new("stream", stream.to_owned())
}
