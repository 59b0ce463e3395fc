//! Settles the messages in `waiting`: undos, and those that lacked keys or a configuration.
//!
//! A message there is *parked* until a later entry *settles* it. That entry is written only after
//! the message's commands, so whoever sees a message settled can count on its effect.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    future::pending,
    time::Duration,
};

use async_trait::async_trait;
use futures_util::future::join_all;
use opentelemetry::{global, metrics::Gauge};
use rescind_journal::{
    Batch, Consumer, Draft, Entry, Error, Failure, Positions, Scan, WAITING, WaitingRoom,
};
use rescind_schemas::{
    Cause, Lane, Millis, Outcome, Parked, Parking, Received, Source, Status, Topic,
};
use rescind_trust::{Parties, SetError};
use tokio::time::{Instant, sleep_until};

use crate::{
    arrival::Arrival,
    bearers::UsedBearers,
    context::Context,
    processing::process_in_scope,
    undo::{Undo, Undoing, undo_all},
};

const INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Retrier<'a> {
    context: &'a Context,
    room: WaitingRoom,
    /// `None` while another member has the lane.
    read_to: Option<i64>,
    /// Until it has read this far, what looks parked may be settled.
    caught_up_at: i64,
    next_try: Instant,
    /// The undos that have to wait until a time, by their offsets.
    postponed: BTreeMap<i64, Millis>,
    waiting: Gauge<u64>,
}

/// An undo, with its entry in `waiting`.
struct ParkedUndo {
    entry: Entry,
    undo: Undo,
}

/// An entry of `waiting`, with the outcome that ends its wait.
struct Settlement {
    entry: Entry,
    outcome: Outcome,
}

/// Whether this configuration has the message's sender, and all the issuers that it spoke for.
pub(crate) fn is_honoured(parked: &Parked, parties: &Parties) -> bool {
    let Some(sender) = parties.sender(&parked.source) else {
        return false;
    };
    parked
        .scope
        .as_ref()
        .is_none_or(|scope| sender.lacks(scope).is_empty())
}

impl<'a> Retrier<'a> {
    pub fn new(context: &'a Context) -> Self {
        let meter = global::meter("rescind");
        let waiting = meter.u64_gauge("rescind.processor.waiting");
        Self {
            context,
            room: WaitingRoom::default(),
            read_to: None,
            caught_up_at: 0,
            next_try: Instant::now(),
            postponed: BTreeMap::new(),
            waiting: waiting
                .with_description("Messages that are acknowledged but wait to be enforced")
                .build(),
        }
    }

    fn has_caught_up(&self) -> bool {
        self.read_to
            .is_some_and(|read_to| read_to >= self.caught_up_at)
    }

    /// The offsets worth a try.
    async fn ripe(&self) -> BTreeSet<i64> {
        let with_fresh_keys = self.senders_with_fresh_keys().await;
        let now = Millis::now();
        let mut ripe = BTreeSet::new();
        for (offset, parked) in self.room.backlog.parked() {
            let lacks_keys = parked.needs_keys && !with_fresh_keys.contains(&parked.source);
            let is_postponed = self.postponed.get(offset).is_some_and(|until| *until > now);
            if is_honoured(parked, &self.context.parties) && !lacks_keys && !is_postponed {
                ripe.insert(*offset);
            }
        }
        ripe
    }

    /// Only keys that are newer than a SET can show that it is not its sender's.
    async fn senders_with_fresh_keys(&self) -> BTreeSet<&Source> {
        let parked = self.room.backlog.parked().values();
        let senders: BTreeSet<&Source> = parked
            .filter(|parked| parked.needs_keys)
            .map(|parked| &parked.source)
            .collect();
        let fetches = senders.into_iter().map(async |source| {
            let Some(transmitter) = &self.context.parties.sender(source)?.transmitter else {
                return Some(source);
            };
            let usable_keys = transmitter.keys.refresh().await.ok()?;
            (usable_keys > 0).then_some(source)
        });
        join_all(fetches).await.into_iter().flatten().collect()
    }

    /// Reads the entries at the offsets `ripe` again, and settles those that can be.
    async fn retry(&mut self, ripe: &BTreeSet<i64>) -> Result<(), Error> {
        let (Some(first), Some(last)) = (ripe.first(), ripe.last()) else {
            return Ok(());
        };
        let from = Positions::from([(WAITING, *first)]);
        let ends = Positions::from([(WAITING, last + 1)]);
        let mut scan = Scan::between(&self.context.journal, from, ends).await?;
        let mut undos = Vec::new();
        while let Some(entries) = scan.next().await? {
            let mut settled = Vec::new();
            for entry in entries {
                if !ripe.contains(&entry.offset) {
                    continue;
                }
                let Ok(Parking::Parked { message, .. }) = entry.parse() else {
                    continue;
                };
                match Undo::of(&message) {
                    Some(undo) => undos.push(ParkedUndo { entry, undo }),
                    None => {
                        let outcome = self.outcome_of(&message);
                        settled.push(Settlement { entry, outcome });
                    }
                }
            }
            self.settle(settled).await?;
        }
        if !undos.is_empty() {
            self.settle_undos(undos).await?;
        }
        Ok(())
    }

    /// Its sender's keys are fresh by now, so a key that is still unknown is not the sender's.
    fn outcome_of(&self, message: &Received) -> Outcome {
        let arrival = Arrival::late(Millis::now());
        let outcome = process_in_scope(
            message,
            arrival,
            &self.context.parties,
            &mut UsedBearers::default(),
        );
        match outcome.cause {
            Cause::KeysUnavailable => {
                Outcome::new(message, Cause::Unverified, Some(SetError::Key.to_string()))
            }
            _ => outcome,
        }
    }

    /// All in one go, since finding what to take back means reading the log.
    async fn settle_undos(&mut self, mut parked: Vec<ParkedUndo>) -> Result<(), Error> {
        // The undo of an undo needs that one's commands in the log.
        let backlog = self.room.backlog.parked().values();
        let unsettled: HashSet<_> = backlog
            .filter(|other| other.is_undo)
            .map(|other| other.message)
            .collect();
        parked.retain(|ParkedUndo { undo, .. }| {
            !unsettled.contains(&undo.mistake) || undo.mistake == undo.order.id
        });
        let (entries, undos): (Vec<_>, Vec<_>) = parked
            .into_iter()
            .map(|parked| (parked.entry, parked.undo))
            .unzip();

        let undoings = undo_all(&self.context.journal, &self.context.parties, &undos).await?;
        let mut settled = Vec::new();
        for ((entry, undo), undoing) in entries.into_iter().zip(undos).zip(undoings) {
            let commands = match undoing {
                Undoing::Done(commands) => commands,
                Undoing::NotBefore(time) => {
                    self.postponed.insert(entry.offset, time);
                    continue;
                }
            };
            let mut outcome = self.outcome_of(&undo.order);
            outcome.cause = if commands.is_empty() {
                Cause::NothingToUndo
            } else {
                Cause::Enforced
            };
            outcome.status = outcome.cause.status();
            outcome.commands = commands;
            for event in &mut outcome.events {
                event.cause = outcome.cause;
            }
            settled.push(Settlement { entry, outcome });
        }
        self.settle(settled).await
    }

    async fn settle(&mut self, settled: Vec<Settlement>) -> Result<(), Error> {
        let mut results = Vec::new();
        let mut offsets = Vec::new();
        for Settlement { entry, outcome } in settled {
            debug_assert_ne!(outcome.status, Status::Waiting);
            let span = tracing::info_span!("settle");
            entry.adopt(&span);
            span.in_scope(|| self.context.output.drafts(outcome, &mut results));
            offsets.push(entry.offset);
        }
        // Settled only once its commands are durable: whoever sees the one can count on the other.
        let journal = &self.context.journal;
        journal.append(results).await?;
        journal
            .append(offsets.iter().copied().map(Draft::settled).collect())
            .await?;
        for offset in offsets {
            self.room.backlog.settle(offset);
            self.postponed.remove(&offset);
        }
        Ok(())
    }
}

#[async_trait]
impl Consumer for Retrier<'_> {
    /// Always from the start, since an old message may still wait.
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        let journal = &self.context.journal;
        self.room = WaitingRoom::default();
        self.read_to = None;
        self.postponed.clear();
        self.waiting.record(0, &[]);
        let mut from = journal.starts(&[Topic::Waiting]).await?;
        from.retain(|lane, _| *lane == WAITING && lanes.contains(lane));
        let ends = journal.ends(&[Topic::Waiting]).await?;
        self.caught_up_at = ends.get(&WAITING).copied().unwrap_or(0);
        self.read_to = from.get(&WAITING).copied();
        Ok(from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        for entry in &batch.entries {
            if let Err(why) = self.room.fold(entry) {
                tracing::warn!(%why, "passing over a record");
            }
        }
        self.read_to = batch.reached.get(&WAITING).copied().or(self.read_to);
        let backlog = &self.room.backlog;
        let waiting = backlog.parked().len() + backlog.of_a_later_release().len();
        self.waiting.record(waiting as u64, &[]);
        Ok(())
    }

    async fn alarm(&mut self) {
        let backlog = &self.room.backlog;
        if !self.has_caught_up() || backlog.parked().is_empty() || backlog.is_importing() {
            return pending().await;
        }
        sleep_until(self.next_try).await;
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        let ripe = self.ripe().await;
        self.retry(&ripe).await?;
        self.next_try = Instant::now() + INTERVAL;
        Ok(())
    }

    /// No further than the oldest entry that is open, which tells the seals how much retention may take.
    fn progress(&self) -> Option<Positions> {
        let next = self.room.backlog.oldest_open().or(self.read_to);
        let next = next.filter(|_| self.has_caught_up());
        Some(next.map(|next| (WAITING, next)).into_iter().collect())
    }
}
