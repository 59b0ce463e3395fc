//! SSF streams, as their receiver; and the other deliveries that we fetch rather than wait for.

mod access;
mod api;
mod config;
mod error;
mod inspect;
mod keeper;
pub(crate) mod metrics;
mod reconcile;
mod stream;
pub(crate) mod subjects;
pub(crate) mod verification;
mod wire;

use std::collections::BTreeMap;

use futures_util::future::join_all;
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
                streams.over_kafka.insert(
                    name.clone(),
                    Subscription::new(&name, topic, directory, journal)?,
                );
                continue;
            }
            let transmitter = directory.transmitter(&name);
            let transmitter = transmitter
                .ok_or_else(|| format!("streams.{name}: there is no transmitters.{name}"))?;
            streams.over_http.insert(
                name,
                Stream::new(config, transmitter.clone(), directory.outbound())?,
            );
        }
        Ok(streams)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.over_http
            .keys()
            .chain(self.over_kafka.keys())
            .map(String::as_str)
    }

    /// The stream of that name, if it is one that we manage at its transmitter.
    pub fn managed(&self, name: &str) -> Option<&Stream> {
        self.over_http
            .get(name)
            .filter(|stream| stream.is_managed())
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
        self.over_http
            .values()
            .try_for_each(Stream::demand_credential)
    }

    pub(crate) async fn run(
        &self,
        ingest: &Ingest,
        journal: &Journal,
        shutdown: &CancellationToken,
    ) {
        let streams = || self.over_http.values();
        let keepers = streams()
            .filter(|stream| stream.is_managed())
            .map(|stream| keeper::run(stream, journal));
        let pollers = streams()
            .filter(|stream| stream.is_polled())
            .map(|stream| poll::run(ingest, stream, shutdown));
        let readers = self
            .over_kafka
            .values()
            .map(|subscription| subscription.run(ingest, shutdown));
        tokio::join!(
            shutdown.run_until_cancelled(join_all(keepers)),
            join_all(pollers),
            join_all(readers)
        );
    }
}
