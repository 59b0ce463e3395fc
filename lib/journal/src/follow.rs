//! The one consumer loop: resume, consume, commit; after any failure, pause and resume.

use std::{future::pending, time::Duration};

use async_trait::async_trait;
use futures_util::FutureExt;
use opentelemetry::{KeyValue, global};
use rescind_schemas::{Lane, Topic};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::{
    Batch, Commit, Commits, Error, Journal, Log, Membership, Positions, Reader, ahead::Ahead,
};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How often a consumer outside any group looks for added partitions.
const SURVEY: Duration = Duration::from_secs(2);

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

    /// Does that work.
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

    /// While it is, it gets no batch.
    fn is_full(&self) -> bool {
        false
    }

    /// Ends such work, before the last commit.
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
        consumer,
        share: None,
        lanes: None,
        pause: FIRST_PAUSE,
    };
    while let Err(error) = follower.run(shutdown).await {
        tracing::warn!(consumer = name, %error, "pausing, then resuming");
        failures.add(1, &[KeyValue::new("consumer", name.to_owned())]);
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
    share: Option<Share>,
    lanes: Option<Vec<Lane>>,
    pause: Duration,
}

enum Share {
    Member(Box<dyn Membership>),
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
                self.lanes = membership.reassigned().now_or_never().or(self.lanes.take())
            }
            Share::Everything { next_survey } => {
                (self.lanes, *next_survey) = (None, Instant::now())
            }
        }
        let mut reader = None;
        let mut resumed = false;
        loop {
            if let Some(lanes) = self.lanes.as_deref().filter(|_| !resumed) {
                let from = self.consumer.resume(lanes).await?;
                share.commit(self.consumer, from.clone());
                reader = if from.is_empty() {
                    None
                } else {
                    Some(Ahead::of(self.journal.read(from).await?))
                };
                resumed = true;
            }
            let has_room = !self.consumer.is_full();
            // Not biased, so that neither an alarm that is always due nor a backlog starves the other.
            tokio::select! {
                () = shutdown.cancelled() => return Ok(()),
                assigned = share.due() => {
                    let lanes = match assigned {
                        Some(lanes) => lanes,
                        None => self.journal.ends(self.topics).await?.into_keys().collect(),
                    };
                    if self.lanes.as_ref() != Some(&lanes) {
                        tracing::debug!(consumer = self.group, lanes = lanes.len(), "assigned");
                        (self.lanes, resumed) = (Some(lanes), false);
                    }
                    continue;
                }
                () = self.consumer.alarm(), if resumed => {
                    self.consumer.wake().await?;
                    share.commit(self.consumer, Positions::new());
                }
                batch = next(&mut reader), if has_room => {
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
    async fn due(&mut self) -> Option<Vec<Lane>> {
        match self {
            Self::Member(membership) => Some(membership.reassigned().await),
            Self::Everything { next_survey } => {
                sleep_until(*next_survey).await;
                *next_survey = Instant::now() + SURVEY;
                None
            }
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
pub(crate) async fn next(reader: &mut Option<Box<dyn Reader>>) -> Result<Batch, Error> {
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
        let (mut from, ends) = (self.starts(&topics).await?, self.ends(&topics).await?);
        from.retain(|lane, _| lanes.contains(lane));
        for (lane, start) in &mut from {
            let next = committed.get(lane);
            report_lost(group, *lane, next.map_or(0, |next| *start - next));
            match next {
                // Past the end, the topic was made anew.
                Some(next) if ends.get(lane).is_some_and(|end| next <= end) => {
                    *start = *next.max(start)
                }
                _ => {}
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
