//! Kafka delivery: a transmitter's bare SETs, or a client's signals, from a topic of its own.
//!
//! Committing an offset acknowledges every record before it, and the group does not read those
//! again. A record that was committed but not appended would be a lost revocation.
//!
//! **Invariant: an offset is committed only once each record before it is in the journal, or is
//! refused through no fault of ours.** It holds because the one commit follows `deliver`, which
//! tries again for as long as a record fails through our own fault. After a crash or a shutdown in
//! between, the records are read again, and each gets the same id as before, so it is a repeat.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use rescind_ingest::{Ingest, Problem, admit_signal};
use rescind_journal::{Inbox, InboxRecord};
use rescind_schemas::{
    Digest, Finding, Received, Source, Via,
    setup::{Mistake, MistakeKind},
};
use rescind_trust::{Client, Parties, Permission, Transmitter};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::{
    backoff::Backoff,
    metrics::{record_failure, record_health},
    rule::BrokenRule,
};

const BATCH: usize = 250;
/// The most bad records of one batch whose place is logged. The metric counts them all.
const MAX_LOGGED: usize = 10;
/// Longer than any call to Kafka takes to fail.
const QUIET: Duration = Duration::from_secs(30);

/// One sender's topic, and how its records are admitted.
pub(crate) struct Subscription {
    source: Source,
    sender: Sender,
    topic: String,
    cluster: rescind_journal::Config,
}

enum Sender {
    Sets(Arc<Transmitter>),
    Signals(Arc<Client>),
}

impl Subscription {
    pub fn new(
        name: &str,
        topic: &str,
        parties: &Parties,
        cluster: &rescind_journal::Config,
    ) -> Result<Self, Mistake> {
        let client = parties.client(name);
        let signaller = client.filter(|client| client.config.may.contains(&Permission::Signal));
        let (source, sender) = match (parties.transmitter(name), signaller) {
            (Some(transmitter), None) => (transmitter.source(), Sender::Sets(transmitter.clone())),
            (None, Some(client)) => (client.source(), Sender::Signals(client.clone())),
            (Some(_), Some(_)) => return Err(Mistake::new("", BrokenRule::TwoSenders)),
            (None, None) if client.is_some() => {
                return Err(Mistake::new("", BrokenRule::MayNotSignal(name.into())));
            }
            (None, None) => {
                let kind = MistakeKind::no_such_table(&["transmitters", "clients"], name);
                return Err(Mistake::new("", kind));
            }
        };
        let subscription = Self {
            source,
            sender,
            topic: topic.into(),
            cluster: cluster.clone(),
        };
        subscription
            .open()
            .map_err(|error| Mistake::new("topic", error))?;
        Ok(subscription)
    }

    pub async fn inspect(&self) -> Vec<Finding> {
        let Err(error) = self.probe().await else {
            return Vec::new();
        };
        vec![Finding::fault(
            error.to_string(),
            format!("create the topic {}, and let ingest read it", self.topic),
        )]
    }

    pub async fn run(&self, ingest: &Ingest, shutdown: &CancellationToken) {
        let Ok(mut inbox) = self.open() else { return };
        shutdown
            .run_until_cancelled(self.read(ingest, &mut inbox))
            .await;
        inbox.close().await;
    }

    async fn probe(&self) -> Result<(), rescind_journal::Error> {
        self.open()?.probe().await
    }

    fn open(&self) -> Result<Inbox, rescind_journal::Error> {
        Inbox::open(
            &self.cluster,
            &self.topic,
            &format!("stream.{}", self.source.name()),
        )
    }

    async fn read(&self, ingest: &Ingest, inbox: &mut Inbox) {
        let mut backoff = Backoff::default();
        record_health(self.source.name(), true);
        loop {
            match timeout(QUIET, inbox.next()).await {
                Ok(Ok(records)) => {
                    for batch in records.chunks(BATCH) {
                        self.deliver(ingest, batch.iter().collect()).await;
                    }
                    inbox.commit();
                }
                Ok(Err(error)) => {
                    self.fail(&error, &mut backoff).await;
                    continue;
                }
                Err(_quiet) => {}
            }
            backoff = Backoff::default();
            record_health(self.source.name(), true);
        }
    }

    /// Returns once each record is in the journal, or is known never to belong there.
    async fn deliver(&self, ingest: &Ingest, mut records: Vec<&InboxRecord>) {
        let mut backoff = Backoff::default();
        let mut logged = 0;
        loop {
            let admitted = join_all(records.iter().map(|record| self.admit(ingest, record))).await;
            let results = ingest.append_admitted(&self.source, admitted).await;
            let mut fault = None;
            for (record, result) in std::mem::take(&mut records).into_iter().zip(results) {
                match result {
                    Err(problem) if problem.is_ours() => {
                        records.push(record);
                        fault = Some(problem);
                    }
                    Err(problem) if logged < MAX_LOGGED => {
                        tracing::warn!(
                            topic = &self.topic,
                            partition = record.partition,
                            offset = record.offset,
                            code = problem.code(),
                            "a record is passed over"
                        );
                        logged += 1;
                    }
                    _ => {}
                }
            }
            let Some(problem) = fault else { return };
            self.fail(&problem, &mut backoff).await;
        }
    }

    async fn admit(&self, ingest: &Ingest, record: &InboxRecord) -> Result<Received, Problem> {
        match &self.sender {
            Sender::Sets(transmitter) => {
                ingest
                    .admit_set(transmitter, &record.value, Via::Kafka)
                    .await
            }
            Sender::Signals(client) => {
                // A record that is read again is a repeat.
                let place = format!("{} {} {}", self.topic, record.partition, record.offset);
                let id = Digest::of(&[place.as_bytes(), &record.value]);
                Ok(Received {
                    id,
                    ..admit_signal(client, &record.value)?
                })
            }
        }
    }

    async fn fail(&self, error: &(dyn std::fmt::Display + Sync), backoff: &mut Backoff) {
        record_failure(self.source.name(), "read", error);
        record_health(self.source.name(), false);
        backoff.wait(Duration::ZERO).await;
    }
}
