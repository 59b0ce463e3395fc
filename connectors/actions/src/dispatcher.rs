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
use rescind_journal::{Batch, Consumer, Error, Failure, Journal, Positions, Vitals, action_group};
use rescind_schemas::{Digest, Lane, Millis, Topic};
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use crate::{Action, Skip, attempts::Progress, dead_letters, delivery::Delivery, last_delivery};

/// With this many deliveries waiting, the rest stay in the journal.
const MAX_QUEUED: usize = 1024;
/// How many deliveries are remembered, to spare the target a transmitter's repeats.
const REMEMBERED: usize = 65_536;

pub(crate) struct Dispatcher<'a> {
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
    waiting: VecDeque<Waiting>,
    read_to: i64,
}

struct Waiting {
    offset: i64,
    delivery: Delivery,
    span: Span,
}

/// A delivery that is no longer under way.
struct Ended {
    lane: Lane,
    id: Digest,
    progress: Result<Progress, Error>,
}

impl Queue {
    /// The first offset that is not done.
    fn next_offset(&self) -> i64 {
        let first_waiting = self.waiting.front().map(|waiting| waiting.offset);
        self.current.or(first_waiting).unwrap_or(self.read_to)
    }
}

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
        let oldest_owed = started.max(Millis::now() - self.action.config.max_age.0);
        self.journal
            .positions_at(&[Topic::Outcomes], oldest_owed)
            .await
    }

    /// Starts a delivery in each partition that has none under way.
    fn start_next(&mut self) {
        for (&lane, queue) in &mut self.queues {
            while queue.current.is_none()
                && !self.halt.is_cancelled()
                && let Some(Waiting {
                    offset,
                    delivery,
                    span,
                }) = queue.waiting.pop_front()
            {
                let id = delivery.id;
                if self.recent.get(&id).is_some() {
                    self.action
                        .skip(delivery.message, Skip::NotMeant("it is a repeat"));
                    continue;
                }
                queue.current = Some(offset);
                let action = self.action.clone();
                let journal = self.journal.clone();
                let halt = self.halt.clone();
                let task = async move {
                    let progress = action.carry_out(&journal, delivery, &halt).await;
                    Ended { lane, id, progress }
                };
                self.under_way.spawn(task.instrument(span));
            }
        }
    }

    fn note(&mut self, ended: Result<Ended, JoinError>) -> Result<(), Failure> {
        let ended = ended?;
        if ended.progress? == Progress::Done {
            self.recent.insert(ended.id, ());
            if let Some(queue) = self.queues.get_mut(&ended.lane) {
                queue.current = None;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Consumer for Dispatcher<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.finish().await;
        self.queues.retain(|lane, _| lanes.contains(lane));
        let group = action_group(&self.action.name);
        let committed = self.journal.commits(&group, lanes).await?;
        self.action
            .health
            .recall_delivery(last_delivery::in_commits(&committed));
        let mut from = self.journal.resume_committed(&group, lanes).await?;
        if committed.len() < lanes.len() {
            for (lane, offset) in self.beginnings().await? {
                if lanes.contains(&lane) && !committed.contains_key(&lane) {
                    from.insert(lane, offset);
                }
            }
        }
        // Commits are made in the background, and may be behind what we have done.
        let ends = self.journal.ends(&[Topic::Outcomes]).await?;
        for (lane, done) in self.progress().unwrap_or_default() {
            if ends.get(&lane).is_some_and(|end| done <= *end) {
                from.entry(lane).and_modify(|next| *next = done.max(*next));
            }
        }
        self.queues.clear();
        for (&lane, &offset) in &from {
            self.queues.entry(lane).or_default().read_to = offset;
        }
        self.halt = self.shutdown.child_token();
        Ok(from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        for entry in &batch.entries {
            tokio::task::coop::consume_budget().await;
            for delivery in self.action.owed(entry) {
                let span = tracing::info_span!("deliver", action = self.action.name);
                entry.adopt(&span);
                let queue = self.queues.entry(entry.lane).or_default();
                queue.waiting.push_back(Waiting {
                    offset: entry.offset,
                    delivery,
                    span,
                });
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
        let queues = self.queues.iter();
        Some(
            queues
                .map(|(&lane, queue)| (lane, queue.next_offset()))
                .collect(),
        )
    }

    fn metadata(&self, _lane: Lane, _next: i64) -> Option<String> {
        last_delivery::as_metadata(self.action.health.delivered_at()?)
    }

    fn vitals(&self) -> Option<Arc<Vitals>> {
        Some(self.action.health.vitals.clone())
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
