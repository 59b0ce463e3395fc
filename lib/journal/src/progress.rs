//! How far the processor has come, which is what every stage after it rests on.

use std::{collections::BTreeMap, time::Duration};

use rescind_schemas::{Lane, Millis, Topic};

use crate::{Commits, Doubt, Edges, Error, Journal, Log, Positions, Scan, Seal};

pub const PROCESSOR_GROUP: &str = "processor";
pub const RETRIER_GROUP: &str = "processor.waiting";

/// The processor's commits in some lanes of `received`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub commits: Commits,
    lanes: Vec<Lane>,
}

impl Progress {
    pub async fn read(journal: &Journal, lanes: &[Lane]) -> Result<Self, Error> {
        Ok(Self {
            commits: journal.commits(PROCESSOR_GROUP, lanes).await?,
            lanes: lanes.to_vec(),
        })
    }

    pub fn next(&self, lane: Lane) -> i64 {
        self.commits.get(&lane).map_or(0, |commit| commit.next)
    }

    pub fn has_reached(&self, ends: &Positions) -> bool {
        ends.iter().all(|(lane, end)| self.next(*lane) >= *end)
    }

    /// The seal of each lane, or why it is not to be believed.
    pub fn seals(&self, edges: &Edges) -> BTreeMap<Lane, Result<Seal, Doubt>> {
        let checked = |lane| {
            let seal = Seal::of(self.commits.get(lane))?;
            seal.check(edges).map(|()| seal)
        };
        self.lanes
            .iter()
            .map(|lane| (*lane, checked(lane)))
            .collect()
    }
}

/// Looks for processors of a release without seals, whose bare offsets have to be believed during
/// an upgrade and after a rollback. Each writes a tick without a trace when it starts, and hourly.
#[derive(Default)]
pub struct OlderProcessors {
    /// How far partition 0 of `commands` has been searched.
    searched_to: Option<i64>,
    last_older_tick: Option<Millis>,
    last_sealing_tick: Option<Millis>,
}

impl OlderProcessors {
    const LANE: Lane = Topic::Commands.lane(0);
    const BETWEEN_TICKS: Duration = Duration::from_secs(65 * 60);

    /// Whether one has run in the last hour, or was the last processor to run.
    pub async fn are_around(&mut self, journal: &Journal, now: Millis) -> Result<bool, Error> {
        let (topics, recently) = ([Topic::Commands], now - Self::BETWEEN_TICKS);
        if self.last_older_tick > Some(recently) {
            return Ok(true);
        }
        if let Some(next) = self.searched_to.take() {
            self.search(journal, [(Self::LANE, next)].into()).await?;
        } else {
            self.search(journal, journal.positions_at(&topics, recently).await?)
                .await?;
            if self.last_older_tick.or(self.last_sealing_tick).is_none() {
                self.search(journal, journal.starts(&topics).await?).await?;
            }
        }
        Ok(self.last_older_tick > Some(recently) || self.last_older_tick > self.last_sealing_tick)
    }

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
        Ok(ends
            .iter()
            .map(|(lane, end)| {
                (end - committed.get(lane).unwrap_or(&0))
                    .max(0)
                    .unsigned_abs()
            })
            .sum())
    }
}
