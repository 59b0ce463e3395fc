//! Kafka delivery: a transmitter's bare SETs, or a client's signals, from a topic of its own.
//!
//! Committing an offset acknowledges every record before it, and the group does not read those
//! again. A record that was committed but not appended would be a lost revocation.
//!
//! **Invariant: an offset is committed only once each record before it is in the journal, or is
//! refused and cannot be stored.** It holds because the one commit follows `deliver`, which
//! tries again for as long as a record fails through our own fault. After a crash or a shutdown in
//! between, the records are read again, and each gets the same id as before, so it is a repeat.

use std::{borrow::Cow, sync::Arc, time::Duration};

use rescind_ingest::{Admission, Fate, Ingest, Problem, SignalRecord};
use rescind_journal::{Inbox, InboxNews, InboxRecord};
use rescind_schemas::{
    Digest, Finding, Millis, Source, Via,
    setup::{Mistake, MistakeKind, count},
};
use rescind_trust::{Client, Parties, Permission, Transmitter};
use tokio_util::sync::CancellationToken;

use crate::{
    backoff::Backoff,
    error::excerpt,
    health::{Health, READ},
    metrics::record_failure,
    rule::BrokenRule,
};

const BATCH: usize = 250;
/// The most bad records of one batch whose place is logged. The metric counts them all.
const MAX_LOGGED: usize = 10;
/// An inbox that is well says so every 10 s, and a rebalance may come between.
const GOOD_FOR: Duration = Duration::from_secs(35);
/// How long `rescind doctor` is told of a record that was passed over, or of a new topic.
const REMEMBERED_FOR: Duration = Duration::from_secs(86_400);

/// One sender's topic, and how its records are admitted.
pub(crate) struct Subscription {
    pub health: Health,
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
            health: Health::new(source.clone(), READ),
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
        let inspected = async {
            let inbox = self.open()?;
            inbox.probe().await?;
            match self.sender {
                // A SET has a time of its own.
                Sender::Sets(_) => Ok(None),
                Sender::Signals(_) => Ok(self.judge_clock(inbox.is_dated_by_the_broker().await?)),
            }
        };
        Vec::from_iter(
            inspected
                .await
                .unwrap_or_else(|error| Some(self.finding(&error))),
        )
    }

    pub async fn run(&self, ingest: &Ingest, shutdown: &CancellationToken) {
        let Ok(mut inbox) = self.open() else { return };
        shutdown
            .run_until_cancelled(self.read(ingest, &mut inbox))
            .await;
        inbox.close().await;
    }

    fn judge_clock(&self, is_dated_by_the_broker: Option<bool>) -> Option<Finding> {
        let topic = &self.topic;
        let harm = "one that is behind lets the latest tokens escape a signal";
        match is_dated_by_the_broker {
            Some(true) => None,
            Some(false) => Some(Finding::warning(
                format!("its producers' clocks date its signals, and {harm}"),
                format!("set message.timestamp.type=LogAppendTime on {topic}"),
            )),
            None => Some(Finding::warning(
                format!("its producers' clocks may date its signals, and {harm}"),
                format!(
                    "grant DescribeConfigs on {topic}, to have its message.timestamp.type checked"
                ),
            )),
        }
    }

    fn finding(&self, error: &rescind_journal::Error) -> Finding {
        let remedy = match error {
            rescind_journal::Error::Unavailable(_) => {
                format!(
                    "check that Kafka is up, that it has the topic {}, and that ingest may read it",
                    self.topic
                )
            }
            _ => error.remedy().into(),
        };
        Finding::fault(error.to_string(), remedy)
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
        let mut passed_over = 0;
        loop {
            match inbox.next().await {
                Ok(InboxNews::Records(records)) => {
                    for batch in records.chunks(BATCH) {
                        self.deliver(ingest, batch, &mut passed_over).await;
                    }
                    self.health.end_batch();
                    inbox.commit();
                }
                Ok(InboxNews::AllIsWell) => {
                    backoff = Backoff::default();
                    self.health.vitals.confirm(READ, GOOD_FOR);
                }
                Ok(InboxNews::MadeAnew) => self.note_new_topic(),
                Err(error) => self.fail(self.finding(&error), &mut backoff).await,
            }
        }
    }

    /// Returns once each record is in the journal, or is known never to belong there.
    async fn deliver(&self, ingest: &Ingest, batch: &[InboxRecord], passed_over: &mut u64) {
        let mut records = Vec::from_iter(batch);
        let mut backoff = Backoff::default();
        let mut logged = 0;
        loop {
            let fates = self.take(ingest, &records).await;
            let mut fault = None;
            for (record, fate) in std::mem::take(&mut records).into_iter().zip(fates) {
                match fate {
                    Fate::Accepted => {}
                    Fate::Failed(problem) => {
                        records.push(record);
                        fault = Some(problem);
                    }
                    Fate::Refused(problem) | Fate::Unkept(problem) => {
                        *passed_over += 1;
                        self.note_passed_over(record, &problem, *passed_over, logged < MAX_LOGGED);
                        logged += 1;
                    }
                }
            }
            let Some(problem) = fault else { return };
            let remedy = "check the journal and the sender's keys";
            self.fail(Finding::fault(problem.to_string(), remedy), &mut backoff)
                .await;
        }
    }

    async fn take(&self, ingest: &Ingest, records: &[&InboxRecord]) -> Vec<Fate> {
        let values = Vec::from_iter(records.iter().map(|record| unwrapped(&record.value)));
        let client = match &self.sender {
            Sender::Signals(client) => client,
            Sender::Sets(transmitter) => {
                let sets = Vec::from_iter(values.iter().map(AsRef::as_ref));
                return ingest.take_sets(transmitter, &sets, Via::Kafka).await;
            }
        };
        let mut signals = Vec::new();
        for (record, value) in records.iter().zip(&values) {
            // With its time, since a topic that is made again has the same places.
            let time = record.time.unwrap_or_default().0;
            let place = format!(
                "{} {} {} {time}",
                self.topic, record.partition, record.offset
            );
            signals.push(SignalRecord {
                id: Digest::of(&[place.as_bytes(), &record.value]),
                published_at: record.time,
                value,
            });
        }
        let fates = ingest.take_signals(client, &signals).await;
        for (fate, value) in fates.iter().zip(&values) {
            self.health.note(Admission {
                is_an_event: !value.is_empty(),
                problem: fate.problem(),
            });
        }
        fates
    }

    fn note_passed_over(
        &self,
        record: &InboxRecord,
        problem: &Problem,
        so_far: u64,
        is_logged: bool,
    ) {
        let InboxRecord {
            partition, offset, ..
        } = record;
        if is_logged {
            let code = problem.code();
            tracing::warn!(
                topic = &self.topic,
                partition,
                offset,
                code,
                "a record is passed over"
            );
        }
        let warning = Finding::warning(
            format!(
                "it has passed over {}, the last at offset {offset} of partition {partition}: {}",
                count(so_far, "record"),
                excerpt(&problem.to_string())
            ),
            "mend the cause, then run `rescind replay resend --send` for refused SETs, and have the sender publish the rest again",
        );
        self.health
            .vitals
            .report_for("passed over", warning, REMEMBERED_FOR);
    }

    fn note_new_topic(&self) {
        let warning = Finding::warning(
            format!(
                "{} was deleted and made again by {}, and is read from its start",
                self.topic,
                Millis::now().seconds()
            ),
            "have its sender repeat what it wrote just before the deletion",
        );
        record_failure(self.source.name(), "read", &warning.problem);
        self.health
            .vitals
            .report_for("made again", warning, REMEMBERED_FOR);
    }

    async fn fail(&self, finding: Finding, backoff: &mut Backoff) {
        record_failure(self.source.name(), "read", &finding.problem);
        self.health.vitals.report(READ.name, finding);
        backoff.wait(Duration::ZERO).await;
    }
}

/// A value without what a serializer has put around it: Schema Registry's zero and four bytes of
/// schema id, and the quotes with which JSON writes a SET.
fn unwrapped(value: &[u8]) -> Cow<'_, [u8]> {
    let value = match value {
        [0, _, _, _, _, payload @ ..] => payload,
        bare => bare,
    };
    match serde_json::from_slice::<String>(value) {
        Ok(text) => text.into_bytes().into(),
        Err(_) => value.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serializers_wrapping_is_taken_off() {
        for (value, expected) in [
            (&b"\0\0\0\0\x07{}"[..], &b"{}"[..]),
            (b"\0\0\0\0\x07\"a.b.c\"", b"a.b.c"),
            (b"\"a.b.c\"", b"a.b.c"),
            (b"a.b.c", b"a.b.c"),
            (b"\0\0", b"\0\0"),
        ] {
            assert_eq!(unwrapped(value), expected);
        }
    }
}
