//! One action as a consumer of `outcomes`.
//!
//! Each partition has one delivery under way, so its offset says exactly what is done, and a restart repeats nothing.

use std::{
    collections::{BTreeMap, VecDeque},
    future::pending,
    sync::Arc,
};

use async_trait::async_trait;
use quick_cache::sync::Cache;
use rescind_journal::{Batch, Consumer, Error, Failure, Journal, Positions};
use rescind_schemas::{Digest, Lane, Millis, Topic};
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use super::{
    action::{Action, Delivery, Skip},
    dead_letters, group,
};

/// With this many deliveries waiting, the rest stay in the journal.
const MAX_QUEUED: usize = 1024;
/// How many deliveries are remembered, to spare the target a transmitter's repeats.
const REMEMBERED: usize = 65_536;

pub(super) struct Dispatcher<'a> {
    journal: &'a Journal,
    action: &'a Arc<Action>,
    since: Millis,
    shutdown: &'a CancellationToken,
    /// Ends the waits between attempts.
    halt: CancellationToken,
    queues: BTreeMap<Lane, Queue>,
    under_way: JoinSet<Ended>,
    /// Between `alarm` and `wake`.
    ended: Option<Result<Ended, JoinError>>,
    recent: Cache<Digest, ()>,
}

#[derive(Default)]
struct Queue {
    /// The offset of the delivery that is under way, or that failed or was halted.
    current: Option<i64>,
    waiting: VecDeque<(i64, Delivery, Span)>,
    read_to: i64,
}

type Ended = (Lane, Digest, Result<bool, Error>);

impl<'a> Dispatcher<'a> {
    /// A new action begins with the outcomes of `since`.
    pub fn new(
        journal: &'a Journal,
        action: &'a Arc<Action>,
        since: Millis,
        shutdown: &'a CancellationToken,
    ) -> Self {
        Self {
            journal,
            action,
            since,
            shutdown,
            halt: shutdown.child_token(),
            queues: BTreeMap::new(),
            under_way: JoinSet::new(),
            ended: None,
            recent: Cache::new(REMEMBERED),
        }
    }

    /// Where to begin without an offset: the action is new, a partition is, or Kafka has forgotten an idle group.
    async fn beginnings(&self) -> Result<Positions, Error> {
        let started = dead_letters::started(self.journal, &self.action.name, self.since).await?;
        self.journal
            .positions_at(
                &[Topic::Outcomes],
                started.max(Millis::now() - self.action.max_age),
            )
            .await
    }

    fn start_next(&mut self) {
        for (&lane, queue) in &mut self.queues {
            while queue.current.is_none()
                && !self.halt.is_cancelled()
                && let Some((offset, delivery, span)) = queue.waiting.pop_front()
            {
                if self.recent.get(&delivery.id).is_some() {
                    self.action
                        .skip(delivery.message, &Skip::NotMeant("it is a repeat"));
                    continue;
                }
                queue.current = Some(offset);
                let (action, journal, halt) =
                    (self.action.clone(), self.journal.clone(), self.halt.clone());
                let task = async move {
                    (
                        lane,
                        delivery.id,
                        action.carry_out(&journal, delivery, &halt).await,
                    )
                };
                self.under_way.spawn(task.instrument(span));
            }
        }
    }

    fn note(&mut self, ended: Result<Ended, JoinError>) -> Result<(), Failure> {
        let (lane, id, is_done) = ended?;
        if is_done? {
            self.recent.insert(id, ());
            self.queues
                .entry(lane)
                .and_modify(|queue| queue.current = None);
        }
        Ok(())
    }
}

#[async_trait]
impl Consumer for Dispatcher<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.finish().await;
        self.queues.retain(|lane, _| lanes.contains(lane));
        let group = group(&self.action.name);
        let committed = self.journal.committed(&group, lanes).await?;
        let mut from = self.journal.resume_committed(&group, lanes).await?;
        if committed.len() < lanes.len() {
            let beginnings = self.beginnings().await?.into_iter();
            from.extend(
                beginnings
                    .filter(|(lane, _)| lanes.contains(lane) && !committed.contains_key(lane)),
            );
        }
        // Commits are made in the background, and may be behind what we have done.
        let ends = self.journal.ends(&[Topic::Outcomes]).await?;
        for (lane, done) in self.progress().unwrap_or_default() {
            if ends.get(&lane).is_some_and(|end| done <= *end) {
                from.entry(lane).and_modify(|next| *next = done.max(*next));
            }
        }
        self.queues = from
            .iter()
            .map(|(&lane, &read_to)| {
                (
                    lane,
                    Queue {
                        read_to,
                        ..Queue::default()
                    },
                )
            })
            .collect();
        self.halt = self.shutdown.child_token();
        Ok(from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        for entry in &batch.entries {
            tokio::task::coop::consume_budget().await;
            for delivery in self.action.owed(entry) {
                let span = tracing::info_span!("deliver", action = self.action.name);
                entry.adopt(&span);
                self.queues
                    .entry(entry.lane)
                    .or_default()
                    .waiting
                    .push_back((entry.offset, delivery, span));
            }
        }
        for (&lane, &next) in &batch.reached {
            self.queues.entry(lane).or_default().read_to = next;
        }
        self.start_next();
        Ok(())
    }

    async fn alarm(&mut self) {
        self.ended = self.under_way.join_next().await;
        if self.ended.is_none() {
            pending().await
        }
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        if let Some(ended) = self.ended.take() {
            self.note(ended)?;
        }
        self.start_next();
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.queues
            .values()
            .map(|queue| queue.waiting.len())
            .sum::<usize>()
            >= MAX_QUEUED
    }

    fn progress(&self) -> Option<Positions> {
        let next = |queue: &Queue| {
            queue
                .current
                .or(queue.waiting.front().map(|it| it.0))
                .unwrap_or(queue.read_to)
        };
        Some(
            self.queues
                .iter()
                .map(|(&lane, queue)| (lane, next(queue)))
                .collect(),
        )
    }

    async fn finish(&mut self) {
        self.halt.cancel();
        while let Some(ended) = self.under_way.join_next().await {
            if let Err(error) = self.note(ended) {
                tracing::warn!(action = self.action.name, %error, "a delivery is still owed");
            }
        }
    }
}
