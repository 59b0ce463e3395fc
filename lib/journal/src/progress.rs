//! How far the processor has come, which is what every stage after it rests on.
//!
//! A blocklist is complete up to some time only if every message from before it has been turned
//! into commands. The only evidence for that is the processor's committed offsets in `received`.
//!
//! The invariant: below an offset that is believed, every message has its commands in the journal,
//! or is recorded in `waiting`.
//!
//! It holds because the processor commits an offset only after those appends are durable, and
//! because an offset that anything else has moved, or whose journal has changed beneath it, fails
//! the check of its [`Seal`]. [`Progress::has_reached`] alone proves nothing: the seals must be
//! checked too. The one exception is for an earlier release's processors, which wrote no seals:
//! see [`OlderProcessors`].

use std::{collections::BTreeMap, time::Duration};

use rescind_schemas::{Lane, Millis, Topic};

use crate::{Commits, Doubt, Edges, Error, Journal, Log, Positions, Scan, Seal};

/// The consumer group that reads `received`, without the journal's prefix.
pub const PROCESSOR_GROUP: &str = "processor";
/// The consumer group that retries what is in `waiting`, without the journal's prefix.
pub const RETRIER_GROUP: &str = "processor.waiting";

/// The processor's commits in some lanes of `received`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// A lane in which it has committed nothing is left out.
    pub commits: Commits,
    /// All that were asked about.
    lanes: Vec<Lane>,
}

impl Progress {
    /// What the processor has committed in `lanes` by now.
    pub async fn read(journal: &Journal, lanes: &[Lane]) -> Result<Self, Error> {
        Ok(Self {
            commits: journal.commits(PROCESSOR_GROUP, lanes).await?,
            lanes: lanes.to_vec(),
        })
    }

    /// The committed offset in `lane`, or zero if there is none.
    pub fn next(&self, lane: Lane) -> i64 {
        self.commits.get(&lane).map_or(0, |commit| commit.next)
    }

    /// Whether it has committed at least `ends` in every lane. This looks at no seal.
    pub fn has_reached(&self, ends: &Positions) -> bool {
        ends.iter().all(|(lane, end)| self.next(*lane) >= *end)
    }

    /// The seal of each lane, or why it is not to be believed.
    pub fn seals(&self, edges: &Edges) -> BTreeMap<Lane, Result<Seal, Doubt>> {
        let mut seals = BTreeMap::new();
        for &lane in &self.lanes {
            seals.insert(lane, self.checked_seal(lane, edges));
        }
        seals
    }

    fn checked_seal(&self, lane: Lane, edges: &Edges) -> Result<Seal, Doubt> {
        let seal = Seal::of(self.commits.get(&lane))?;
        seal.check(edges)?;
        Ok(seal)
    }
}

/// Looks for processors of a release without seals, whose bare offsets have to be believed during
/// an upgrade and after a rollback.
///
/// A processor writes a *tick*, an empty entry of `commands`, when it starts and then hourly. An
/// older processor's ticks have no trace.
#[derive(Default)]
pub struct OlderProcessors {
    /// How far partition 0 of `commands` has been searched.
    searched_to: Option<i64>,
    last_older_tick: Option<Millis>,
    last_sealing_tick: Option<Millis>,
}

impl OlderProcessors {
    const LANE: Lane = Topic::Commands.lane(0);
    /// An hour, and some slack.
    const BETWEEN_TICKS: Duration = Duration::from_secs(65 * 60);

    /// Whether one has run in the last hour, or was the last processor to run.
    pub async fn are_around(&mut self, journal: &Journal, now: Millis) -> Result<bool, Error> {
        let topics = [Topic::Commands];
        let recently = now - Self::BETWEEN_TICKS;
        if self.last_older_tick > Some(recently) {
            return Ok(true);
        }
        if let Some(next) = self.searched_to.take() {
            self.search(journal, [(Self::LANE, next)].into()).await?;
        } else {
            let recent = journal.positions_at(&topics, recently).await?;
            self.search(journal, recent).await?;
            // No processor has run lately, so the last to run is further back.
            if self.last_older_tick.is_none() && self.last_sealing_tick.is_none() {
                let starts = journal.starts(&topics).await?;
                self.search(journal, starts).await?;
            }
        }
        let ran_recently = self.last_older_tick > Some(recently);
        let ran_last = self.last_older_tick > self.last_sealing_tick;
        Ok(ran_recently || ran_last)
    }

    /// Notes the latest tick of each kind between `from` and the end.
    async fn search(&mut self, journal: &Journal, from: Positions) -> Result<(), Error> {
        let mut ends = journal.ends(&[Topic::Commands]).await?;
        ends.retain(|lane, _| *lane == Self::LANE);
        let end = ends.get(&Self::LANE).copied();
        let mut scan = Scan::between(journal, from, ends).await?;
        while let Some(entries) = scan.next().await? {
            for tick in entries.iter().filter(|entry| entry.value.is_empty()) {
                match tick.trace {
                    None => self.last_older_tick = Some(tick.time),
                    Some(_) => self.last_sealing_tick = Some(tick.time),
                }
            }
        }
        self.searched_to = end;
        Ok(())
    }
}

impl dyn Log {
    /// Whether `received` still has, below the offsets `next`, what a processor read there: nothing
    /// that is later than `latest`. It needs no right to read the topic.
    pub async fn has_same_messages(&self, next: &Positions, latest: Millis) -> Result<bool, Error> {
        let later = latest + Duration::from_millis(1);
        let first_later = self.positions_at(&[Topic::Received], later).await?;
        Ok(next
            .iter()
            .all(|(lane, next)| first_later.get(lane).is_none_or(|first| first >= next)))
    }

    /// How many entries before `ends` the group has not committed yet.
    pub async fn lag(&self, group: &str, ends: &Positions) -> Result<u64, Error> {
        let lanes: Vec<_> = ends.keys().copied().collect();
        let committed = self.committed(group, &lanes).await?;
        let mut lag = 0;
        for (lane, end) in ends {
            let next = committed.get(lane).copied().unwrap_or(0);
            lag += (end - next).max(0).unsigned_abs();
        }
        Ok(lag)
    }
}
