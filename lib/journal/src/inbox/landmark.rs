//! Telling a topic from an earlier one of the same name.
//!
//! If a topic is deleted and made again, its offsets begin at zero. A consumer that goes on from its
//! old offset skips the first records, and Kafka tells it nothing. So with each offset we keep a
//! *landmark*: a record that we have read, and that must still be in its place. One that retention
//! has taken counts as found, since the start of a new topic would lie before it.

use std::collections::BTreeMap;

use rescind_schemas::{Digest, Lane, V1};
use serde::{Deserialize, Serialize};

use crate::{Commit, Commits, Entry, Error, Journal, Positions};

/// As JSON, it is the metadata of a committed offset.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Landmark {
    v: V1,
    offset: i64,
    /// Of the record's time and value. `None` if retention had taken it already.
    digest: Option<Digest>,
}

/// Those of one member's lanes.
#[derive(Default)]
pub(super) struct Landmarks {
    /// Each is known to be in the topic that we began with.
    trusted: BTreeMap<Lane, Landmark>,
    /// The last records read. The topic may have been replaced just before them.
    latest: BTreeMap<Lane, Landmark>,
}

impl Landmarks {
    /// For the lanes of `starts`. An offset without one, such as an operator sets, gets the record before it.
    pub async fn of(
        commits: &Commits,
        journal: &Journal,
        starts: &Positions,
    ) -> Result<Self, Error> {
        let mut landmarks = Self::default();
        let mut unmarked = Positions::new();
        for (&lane, &start) in starts {
            let commit = commits.get(&lane);
            let metadata = commit.and_then(|commit| commit.metadata.as_deref());
            let previous = commit.map_or(start, |commit| commit.next) - 1;
            if let Some(Ok(landmark)) = metadata.map(serde_json::from_str) {
                landmarks.trusted.insert(lane, landmark);
            } else if start <= previous {
                unmarked.insert(lane, previous);
            } else if previous >= 0 {
                landmarks.trusted.insert(lane, Landmark::gone(previous));
            }
        }
        landmarks.note(&journal.entries_at(unmarked).await?);
        Ok(landmarks)
    }

    /// Takes note of records that have been dealt with.
    pub fn note(&mut self, entries: &[Entry]) {
        let last_of_each = BTreeMap::from_iter(entries.iter().map(|entry| (entry.lane, entry)));
        for (lane, entry) in last_of_each {
            let landmark = Landmark::of(entry);
            self.latest.insert(lane, landmark);
            // With nothing before it, nothing can have been skipped.
            self.trusted.entry(lane).or_insert(landmark);
        }
    }

    /// Forgets the lanes that have gone to other members.
    pub fn keep_only(&mut self, lanes: &[Lane]) {
        self.trusted.retain(|lane, _| lanes.contains(lane));
        self.latest.retain(|lane, _| lanes.contains(lane));
    }

    /// Whether the topic is still the one that we began with. If so, all that was read came from it.
    pub async fn are_found(
        &mut self,
        journal: &Journal,
        starts: &Positions,
    ) -> Result<bool, Error> {
        let mut retained = Positions::new();
        for (&lane, landmark) in &self.trusted {
            if starts
                .get(&lane)
                .is_none_or(|start| *start <= landmark.offset)
            {
                retained.insert(lane, landmark.offset);
            }
        }
        let wanted = retained.len();
        let entries = journal.entries_at(retained).await?;
        let found = entries
            .iter()
            .filter(|entry| self.trusted.get(&entry.lane) == Some(&Landmark::of(entry)));
        if found.count() < wanted {
            return Ok(false);
        }
        self.trusted.append(&mut self.latest);
        Ok(true)
    }

    /// `positions`, each with its landmark.
    pub fn commits(&self, positions: &Positions) -> Commits {
        let mut commits = Commits::new();
        for (&lane, &next) in positions {
            let landmark = self.trusted.get(&lane);
            let metadata = landmark.and_then(|landmark| serde_json::to_string(landmark).ok());
            commits.insert(lane, Commit { next, metadata });
        }
        commits
    }
}

impl Landmark {
    fn of(entry: &Entry) -> Self {
        Self {
            digest: Some(Digest::of(&[&entry.time.0.to_be_bytes(), &entry.value])),
            ..Self::gone(entry.offset)
        }
    }

    fn gone(offset: i64) -> Self {
        Self {
            v: V1,
            offset,
            digest: None,
        }
    }
}
