//! Settles the messages in `waiting`: those whose keys were unreachable, and undos.

use std::{
    collections::{BTreeMap, BTreeSet},
    future::pending,
    time::Duration,
};

use async_trait::async_trait;
use futures_util::future::join_all;
use opentelemetry::{global, metrics::Gauge};
use rescind_journal::{Batch, Consumer, Draft, Failure, Journal, Positions, Route, Scan};
use rescind_schemas::{
    Backlog, Body, Cause, Instruction, Lane, Millis, Order, Outcome, Parking, Received, Source,
    Status, Topic, V1,
};
use rescind_trust::{Directory, Refusal};
use tokio::time::{Instant, sleep_until};

use crate::{
    Bearers,
    output::Output,
    process,
    undo::{Undoing, undo},
};

const LANE: Lane = Topic::Waiting.lane(0);
const INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Retrier<'a> {
    journal: &'a Journal,
    directory: &'a Directory,
    output: &'a Output,
    backlog: Backlog,
    /// Until it has read this far, what looks parked may be settled.
    catching_up_to: Option<i64>,
    next_try: Instant,
    postponed: BTreeMap<i64, Millis>,
    waiting: Gauge<u64>,
}

impl<'a> Retrier<'a> {
    pub fn new(journal: &'a Journal, directory: &'a Directory, output: &'a Output) -> Self {
        let meter = global::meter("rescind");
        let waiting = meter.u64_gauge("rescind.processor.waiting");
        Self {
            journal,
            directory,
            output,
            backlog: Backlog::default(),
            catching_up_to: None,
            next_try: Instant::now(),
            postponed: BTreeMap::new(),
            waiting: waiting
                .with_description("Messages that are acknowledged but wait to be enforced")
                .build(),
        }
    }

    /// The offsets worth a try. For a SET, that takes keys which are newer than it is.
    async fn ripe(&self) -> BTreeSet<i64> {
        let parked = self.backlog.parked();
        let senders: BTreeSet<&Source> = parked
            .values()
            .filter(|it| !it.is_undo)
            .map(|it| &it.source)
            .collect();
        let reachable = join_all(senders.into_iter().map(async |source| {
            match self.directory.transmitter(source.name()) {
                Some(transmitter) => transmitter.keys.refresh().await.is_ok().then_some(source),
                None => Some(source),
            }
        }));
        let reachable: BTreeSet<&Source> = reachable.await.into_iter().flatten().collect();
        let now = Millis::now();
        let is_due = |offset| self.postponed.get(offset).is_none_or(|until| *until <= now);
        let ripe = parked.iter().filter(|(offset, it)| {
            if it.is_undo {
                is_due(*offset)
            } else {
                reachable.contains(&it.source)
            }
        });
        ripe.map(|(offset, _)| *offset).collect()
    }

    async fn settle(
        &mut self,
        offset: i64,
        message: &Received,
    ) -> Result<Option<Outcome>, Failure> {
        let mut outcome = process(message, self.directory, &mut Bearers::default());
        if let (
            Body::Order(Order {
                instruction: Instruction::Undo { message: mistake },
                ..
            }),
            Status::Waiting,
        ) = (&message.body, outcome.status)
        {
            let speaks_for = self
                .directory
                .speaks_for(&message.source)
                .unwrap_or_default();
            outcome.commands = match undo(self.journal, message, *mistake, speaks_for).await? {
                Undoing::Done(commands) => commands,
                Undoing::NotBefore(time) => {
                    self.postponed.insert(offset, time);
                    return Ok(None);
                }
            };
            self.postponed.remove(&offset);
            outcome.cause = if outcome.commands.is_empty() {
                Cause::NothingToUndo
            } else {
                Cause::Enforced
            };
            outcome.status = outcome.cause.status();
            outcome
                .events
                .iter_mut()
                .for_each(|event| event.cause = outcome.cause);
        } else if outcome.status == Status::Waiting {
            outcome = Outcome::new(message, Cause::Unverified, Some(Refusal::Key.to_string()));
        } else {
            // An undo made while this waited has not seen it, and must not void it.
            let now = Millis::now().seconds();
            outcome
                .commands
                .iter_mut()
                .flat_map(|command| &mut command.fields)
                .for_each(|field| field.arrived = now);
        }
        Ok(Some(outcome))
    }
}

#[async_trait]
impl Consumer for Retrier<'_> {
    /// Always from the start, since an old message may still wait.
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.backlog = Backlog::default();
        self.waiting.record(0, &[]);
        let mut from = self.journal.starts(&[Topic::Waiting]).await?;
        from.retain(|lane, _| *lane == LANE && lanes.contains(lane));
        let end = self
            .journal
            .ends(&[Topic::Waiting])
            .await?
            .get(&LANE)
            .copied();
        self.catching_up_to = end.filter(|end| from.get(&LANE).is_some_and(|start| start < end));
        Ok(from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        for entry in &batch.entries {
            match entry.parse() {
                Ok(parking) => self.backlog.fold(entry.offset, parking),
                Err(why) => tracing::warn!(why, "passing over a record"),
            }
        }
        self.catching_up_to
            .take_if(|end| batch.reached.get(&LANE).is_some_and(|next| *next >= *end));
        self.waiting.record(self.backlog.parked().len() as u64, &[]);
        Ok(())
    }

    async fn alarm(&mut self) {
        if self.catching_up_to.is_some() || self.backlog.parked().is_empty() {
            return pending().await;
        }
        sleep_until(self.next_try).await;
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        let ripe = self.ripe().await;
        if let (Some(first), Some(last)) = (ripe.first(), ripe.last()) {
            let mut scan = Scan::between(
                self.journal,
                [(LANE, *first)].into(),
                [(LANE, last + 1)].into(),
            )
            .await?;
            while let Some(entries) = scan.next().await? {
                let (mut results, mut settled) = (Vec::new(), Vec::new());
                for entry in entries.iter().filter(|entry| ripe.contains(&entry.offset)) {
                    let Ok(Parking::Parked { message, .. }) = entry.parse() else {
                        continue;
                    };
                    let Some(outcome) = self.settle(entry.offset, &message).await? else {
                        continue;
                    };
                    let span = tracing::info_span!("settle");
                    entry.adopt(&span);
                    span.in_scope(|| self.output.drafts(outcome, &mut results));
                    settled.push(entry.offset);
                    // The next undo must find this one's commands in the log.
                    if matches!(message.body, Body::Order(_)) {
                        self.journal.append(std::mem::take(&mut results)).await?;
                    }
                }
                // Settled only once its commands are durable: whoever sees the one can count on the other.
                self.journal.append(results).await?;
                let mark = |&offset| {
                    Draft::new(
                        Topic::Waiting,
                        Route::Partition(0),
                        &Parking::Settled { v: V1, offset },
                    )
                };
                self.journal
                    .append(settled.iter().map(mark).collect())
                    .await?;
                settled
                    .into_iter()
                    .for_each(|offset| self.backlog.settle(offset));
            }
        }
        self.next_try = Instant::now() + INTERVAL;
        Ok(())
    }
}
