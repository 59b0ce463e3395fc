//! The one consumer loop: resume, consume, commit; after any failure, pause and resume.
//!
//! A consumer can fail in the middle of a batch, its process can be killed, and its lanes can move
//! to another member of its group. None of that may cost an entry.
//!
//! The invariant: a committed offset never passes an entry whose effects are not yet durable.
//!
//! It holds because only three things are ever committed: where the consumer said that it resumes,
//! the end of a batch after [`Consumer::consume`] has succeeded, and, in place of both, the
//! consumer's own [`Consumer::progress`]. After a failure or a change of lanes, the reader is
//! dropped with all that it had fetched, and the consumer says anew where to go on. The price is
//! that an entry may be consumed twice.

use std::{future::pending, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::FutureExt;
use opentelemetry::{KeyValue, global};
use rescind_schemas::{Lane, Topic};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::{
    Batch, Commit, Commits, Error, Journal, Log, Membership, Positions, Reader, Vitals,
    ahead::Ahead, checkup,
};

/// Why a consumer cannot go on. The loop logs it, pauses, and has the consumer resume.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How often a consumer outside any group looks for added partitions.
const SURVEY: Duration = Duration::from_secs(2);

/// What [`follow()`] feeds with entries.
///
/// An entry may be consumed more than once, and during a rebalance by two members.
#[async_trait]
pub trait Consumer: Send {
    /// Where to go on in the lanes that it has now. Called first, on each reassignment and after each failure.
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure>;

    /// The batch is committed when this returns, so its effects must be durable by then.
    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure>;

    /// Returns when there is work other than entries. Cancelling it must lose nothing.
    async fn alarm(&mut self) {
        pending().await
    }

    /// Does the work for which [`Self::alarm`] returned.
    async fn wake(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    /// For one that works on after `consume` returns: how far it is done, which is committed in the batch's place.
    fn progress(&self) -> Option<Positions> {
        None
    }

    /// What to store with its offset in a lane.
    fn metadata(&self, _lane: Lane, _next: i64) -> Option<String> {
        None
    }

    /// Whether `resume` is to be called again, although nothing has failed.
    fn must_resume(&self) -> bool {
        false
    }

    /// Whether it has all the work that it can hold. While it does, it gets no batch.
    fn is_full(&self) -> bool {
        false
    }

    /// Where to keep the evidence that it consumes, if it is a connector.
    fn vitals(&self) -> Option<Arc<Vitals>> {
        None
    }

    /// Ends any work that goes on after `consume`, before the last commit.
    async fn finish(&mut self) {}
}

/// Feeds `consumer` until `shutdown`: its share of `topics` as a member of `group`, or without one all of them.
pub async fn follow(
    journal: &Journal,
    group: Option<&str>,
    topics: &[Topic],
    consumer: &mut dyn Consumer,
    shutdown: &CancellationToken,
) {
    let failures = global::meter("rescind")
        .u64_counter("rescind.consumer.failures")
        .with_description("Times that a consumer had to pause and resume")
        .build();
    let name = group.unwrap_or("gate");
    failures.add(0, &[KeyValue::new("consumer", name.to_owned())]);
    let mut follower = Follower {
        journal,
        group,
        topics,
        vitals: consumer.vitals(),
        consumer,
        share: None,
        lanes: None,
        pause: FIRST_PAUSE,
    };
    while let Err(error) = follower.run(shutdown).await {
        tracing::warn!(consumer = name, %error, "pausing, then resuming");
        failures.add(1, &[KeyValue::new("consumer", name.to_owned())]);
        if let Some(vitals) = &follower.vitals {
            vitals.report(checkup::CONSUMES.name, checkup::finding(&*error));
        }
        shutdown.run_until_cancelled(sleep(follower.pause)).await;
        follower.pause = LONGEST_PAUSE.min(follower.pause * 2);
    }
    follower.consumer.finish().await;
    if let Some(Share::Member(mut membership)) = follower.share {
        membership.store(commits(follower.consumer, Positions::new()));
        membership.leave().await;
    }
}

struct Follower<'a> {
    journal: &'a Journal,
    group: Option<&'a str>,
    topics: &'a [Topic],
    consumer: &'a mut dyn Consumer,
    vitals: Option<Arc<Vitals>>,
    /// `None` until the first run. It outlasts failures, so that they cause no rebalance.
    share: Option<Share>,
    /// `None` until they are known.
    lanes: Option<Vec<Lane>>,
    /// How long to wait after the next failure.
    pause: Duration,
}

/// How a consumer learns which lanes are its own.
enum Share {
    /// Its group tells it.
    Member(Box<dyn Membership>),
    /// It has them all, and looks now and then for added ones.
    Everything { next_survey: Instant },
}

impl Follower<'_> {
    async fn run(&mut self, shutdown: &CancellationToken) -> Result<(), Failure> {
        if shutdown.is_cancelled() {
            return Ok(());
        }
        let share = match (&mut self.share, self.group) {
            (Some(share), _) => share,
            (none, Some(group)) => {
                none.insert(Share::Member(self.journal.join(group, self.topics).await?))
            }
            (none, None) => none.insert(Share::Everything {
                next_survey: Instant::now(),
            }),
        };
        // Resuming may have failed because of a lane that is gone.
        match share {
            Share::Member(membership) => {
                if let Some(lanes) = membership.reassigned().now_or_never() {
                    self.lanes = Some(lanes);
                }
            }
            Share::Everything { next_survey } => {
                self.lanes = None;
                *next_survey = Instant::now();
            }
        }
        let mut reader = None;
        let mut resumed = false;
        let mut next_checkup = Instant::now() + checkup::INTERVAL;
        loop {
            if !resumed && let Some(lanes) = self.lanes.as_deref() {
                let from = self.consumer.resume(lanes).await?;
                share.commit(self.consumer, from.clone());
                reader = if from.is_empty() {
                    None
                } else {
                    Some(Ahead::of(self.journal.read(from).await?))
                };
                resumed = true;
                next_checkup = Instant::now() + checkup::INTERVAL;
            }
            let has_room = !self.consumer.is_full();
            // Not biased, so that neither an alarm that is always due nor a backlog starves the other.
            tokio::select! {
                () = shutdown.cancelled() => return Ok(()),
                assigned = share.next_change() => {
                    let lanes = match assigned {
                        Some(lanes) => lanes,
                        None => self.journal.ends(self.topics).await?.into_keys().collect(),
                    };
                    if self.lanes.as_ref() != Some(&lanes) {
                        tracing::debug!(consumer = self.group, lanes = lanes.len(), "assigned");
                        self.lanes = Some(lanes);
                        resumed = false;
                    }
                    continue;
                }
                () = sleep_until(next_checkup), if self.vitals.is_some() => {
                    let trouble = match share.trouble() {
                        Some(trouble) => Some(trouble),
                        None => self.journal.ends(self.topics).await.err(),
                    };
                    if let Some(vitals) = &self.vitals {
                        checkup::record(vitals, trouble, resumed);
                    }
                    next_checkup = Instant::now() + checkup::INTERVAL;
                    continue;
                }
                () = self.consumer.alarm(), if resumed => {
                    self.consumer.wake().await?;
                    share.commit(self.consumer, Positions::new());
                }
                batch = next_batch(&mut reader), if has_room => {
                    let batch = batch?;
                    self.consumer.consume(&batch).await?;
                    share.commit(self.consumer, batch.reached);
                }
            }
            self.pause = FIRST_PAUSE;
            resumed &= !self.consumer.must_resume();
        }
    }
}

impl Share {
    /// A member's new lanes, or `None` when it is time to look.
    async fn next_change(&mut self) -> Option<Vec<Lane>> {
        match self {
            Self::Member(membership) => Some(membership.reassigned().await),
            Self::Everything { next_survey } => {
                sleep_until(*next_survey).await;
                *next_survey = Instant::now() + SURVEY;
                None
            }
        }
    }

    fn trouble(&self) -> Option<Error> {
        match self {
            Self::Member(membership) => membership.trouble(),
            Self::Everything { .. } => None,
        }
    }

    fn commit(&mut self, consumer: &dyn Consumer, read_to: Positions) {
        if let Self::Member(membership) = self {
            membership.store(commits(consumer, read_to));
        }
    }
}

/// The consumer's own progress if it keeps any, and otherwise how far it has read.
fn commits(consumer: &dyn Consumer, read_to: Positions) -> Commits {
    let mut commits = Commits::new();
    for (lane, next) in consumer.progress().unwrap_or(read_to) {
        let metadata = consumer.metadata(lane, next);
        commits.insert(lane, Commit { next, metadata });
    }
    commits
}

/// Without a reader, nothing ever comes.
pub(crate) async fn next_batch(reader: &mut Option<Box<dyn Reader>>) -> Result<Batch, Error> {
    match reader {
        Some(reader) => reader.next().await,
        None => pending().await,
    }
}

impl dyn Log {
    /// Where a consumer whose only checkpoint is its group's offsets goes on. What retention took unread is reported.
    pub async fn resume_committed(&self, group: &str, lanes: &[Lane]) -> Result<Positions, Error> {
        let mut topics: Vec<Topic> = lanes.iter().map(|lane| lane.topic).collect();
        topics.sort();
        topics.dedup();
        let committed = self.committed(group, lanes).await?;
        let mut from = self.starts(&topics).await?;
        let ends = self.ends(&topics).await?;
        from.retain(|lane, _| lanes.contains(lane));
        for (lane, start) in &mut from {
            let next = committed.get(lane).copied();
            report_lost(group, *lane, next.map_or(0, |next| *start - next));
            // An offset past the end means that the topic was made anew, so all of it is read.
            if let Some(next) = next
                && ends.get(lane).is_some_and(|end| next <= *end)
            {
                *start = next.max(*start);
            }
        }
        Ok(from)
    }
}

/// Counts the entries that retention took before a group read them. An alert needs the zero too.
pub fn report_lost(group: &str, lane: Lane, entries: i64) {
    let lost = entries.max(0).unsigned_abs();
    if lost > 0 {
        tracing::error!(consumer = group, %lane, lost, "retention took entries before they were read");
    }
    global::meter("rescind")
        .u64_counter("rescind.consumer.lost")
        .with_description("Entries that retention took before they were read")
        .build()
        .add(lost, &[KeyValue::new("consumer", group.to_owned())]);
}
