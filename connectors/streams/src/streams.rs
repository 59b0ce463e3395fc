//! The section `[streams]`, checked and linked.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::join_all;
use rescind_ingest::{Admission, Ingest, ManagedStreams};
use rescind_journal::{ConnectorKind, Journal, Verdicts, Vitals};
use rescind_schemas::{
    Claims, Millis,
    setup::{Check, Mistake, MistakeKind, Mistakes},
};
use rescind_trust::{Parties, Transmitter};
use tokio_util::sync::CancellationToken;

use crate::{
    Stream, StreamConfig, inbox::Subscription, keeper, metrics::record_update, poll,
    rule::BrokenRule,
};

/// Everything that one configuration has us fetch or manage, by its sender's name.
#[derive(Default)]
pub struct Streams {
    over_http: BTreeMap<String, Stream>,
    over_kafka: BTreeMap<String, Subscription>,
}

impl Streams {
    /// Does no I/O, and demands no secret. It leaves out each stream that has a mistake.
    pub fn without_the_faulty(
        configs: BTreeMap<String, StreamConfig>,
        parties: &Parties,
        journal: &rescind_journal::Config,
        mistakes: &mut Mistakes,
    ) -> Self {
        let mut streams = Self::default();
        for (name, config) in configs {
            let table = format!("streams.{name}");
            mistakes.note_under(&table, config.check());
            mistakes.note_under(&table, streams.add(name, config, parties, journal));
        }
        streams
    }

    /// The process that runs them needs their secrets.
    pub fn demand_credentials(&self) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        for stream in self.over_http.values() {
            mistakes.note(stream.demand_credential());
        }
        mistakes.finish()
    }

    /// The stream of that name, which must be one that we manage at its transmitter.
    pub fn managed(&self, name: &str) -> Result<&Stream, Mistake> {
        if let Some(stream) = self.find_managed(name) {
            return Ok(stream);
        }
        let key = format!("streams.{name}");
        if self.over_http.contains_key(name) || self.over_kafka.contains_key(name) {
            return Err(Mistake::new(key, BrokenRule::Unmanaged));
        }
        Err(Mistake::new(key, BrokenRule::Undeclared))
    }

    /// The evidence about each, which counts only in a process that runs them.
    pub fn vitals(&self) -> Vec<Arc<Vitals>> {
        let over_http = self.over_http.values().map(|stream| &stream.health);
        let over_kafka = self.over_kafka.values().map(|topic| &topic.health);
        let all = over_http.chain(over_kafka);
        all.map(|health| health.vitals.clone()).collect()
    }

    /// For `rescind doctor`: whether each is there, as declared, and enabled, and what the `verdicts`
    /// of running processes say. It changes nothing, and takes no event.
    pub async fn examine(&self, verdicts: &Verdicts) -> Vec<Check> {
        let check = |name, findings| ConnectorKind::Stream.check(name, findings, verdicts);
        let over_http = self.over_http.iter();
        let over_http = over_http.map(async |(name, stream)| check(name, stream.inspect().await));
        let over_kafka = self.over_kafka.iter();
        let over_kafka = over_kafka.map(async |(name, topic)| check(name, topic.inspect().await));
        let (mut checks, more) = tokio::join!(join_all(over_http), join_all(over_kafka));
        checks.extend(more);
        checks
    }

    /// Keeps, polls and reads them all until `shutdown`.
    pub async fn run(&self, ingest: &Ingest, journal: &Journal, shutdown: &CancellationToken) {
        let mut keepers = Vec::new();
        let mut pollers = Vec::new();
        let mut readers = Vec::new();
        for stream in self.over_http.values() {
            if stream.is_managed() {
                keepers.push(keeper::run(stream, journal));
            }
            if stream.is_polled() {
                pollers.push(poll::run(ingest, stream, shutdown));
            }
        }
        for subscription in self.over_kafka.values() {
            readers.push(subscription.run(ingest, shutdown));
        }
        tokio::join!(
            shutdown.run_until_cancelled(join_all(keepers)),
            join_all(pollers),
            join_all(readers)
        );
    }

    pub(crate) fn find_managed(&self, name: &str) -> Option<&Stream> {
        self.over_http
            .get(name)
            .filter(|stream| stream.is_managed())
    }

    fn add(
        &mut self,
        name: String,
        config: StreamConfig,
        parties: &Parties,
        journal: &rescind_journal::Config,
    ) -> Result<(), Mistakes> {
        if let Some(topic) = &config.topic {
            let subscription = Subscription::new(&name, topic, parties, journal)?;
            self.over_kafka.insert(name, subscription);
            return Ok(());
        }
        let Some(transmitter) = parties.transmitter(&name) else {
            let kind = MistakeKind::no_such_table(&["transmitters"], &name);
            return Err(Mistake::new("", kind).into());
        };
        let stream = Stream::new(config, transmitter.clone(), parties.outbound(), journal)?;
        self.over_http.insert(name, stream);
        Ok(())
    }
}

impl ManagedStreams for Streams {
    fn critical_members(&self, transmitter: &Transmitter) -> Vec<String> {
        let stream = self.find_managed(&transmitter.name);
        stream.map(Stream::critical_members).unwrap_or_default()
    }

    fn accepts_state(&self, transmitter: &Transmitter, state: &str) -> bool {
        // Where someone else manages the stream, the state is theirs to know.
        let stream = self.find_managed(&transmitter.name);
        stream.is_none_or(|stream| stream.accepts_state(state))
    }

    fn status_changed(&self, transmitter: &Transmitter, status: &str, reason: Option<&str>) {
        record_update(&transmitter.name, status, reason);
        if let Some(stream) = self.find_managed(&transmitter.name) {
            stream.doubt.notify_one();
        }
    }

    fn has_stream(&self, transmitter: &Transmitter) -> bool {
        let name = &transmitter.name;
        self.over_http.contains_key(name) || self.over_kafka.contains_key(name)
    }

    fn note(&self, transmitter: &Transmitter, admission: Admission<'_>) {
        if let Some(subscription) = self.over_kafka.get(&transmitter.name) {
            subscription.health.note(admission);
        }
        let Some(stream) = self.over_http.get(&transmitter.name) else {
            return;
        };
        stream.health.note(admission);
        if admission.problem.is_none() {
            let mut seen = stream.seen.lock();
            seen.admitted_at = Some(Millis::now());
            seen.stale_secret_at = None;
        }
        // Each push is a batch of its own.
        if !stream.is_polled() {
            stream.health.end_batch();
        }
    }

    fn sets_the_push_secret(&self, transmitter: &Transmitter) -> bool {
        let stream = self.find_managed(&transmitter.name);
        stream.is_some_and(|stream| stream.push_authorization().is_some())
    }

    fn pushed_with_another_secret(&self, transmitter: &Transmitter, claims: &Claims) {
        let Some(stream) = self.find_managed(&transmitter.name) else {
            return;
        };
        let made_after = stream.made_after(claims);
        let mut seen = stream.seen.lock();
        if made_after > seen.stale_secret_at {
            seen.stale_secret_at = made_after;
            stream.doubt.notify_one();
        }
    }
}
