//! What makes the processor's offset in `received` worth believing.
//!
//! "Everything below this offset has its commands in the journal" is what every blocklist rests
//! on, and a bare offset cannot say it: anyone can reset a group, delete a topic or fail over to a
//! mirror. So the processor commits a *seal* with each offset, which describes the journal in which
//! that sentence was true.
//!
//! The invariant: an offset is believed only while its seal fits the journal as it is now.
//!
//! That is enough because a journal in good health keeps its identity, its ends only grow, and
//! retention takes no hold and nothing that still waits. Each accident leaves a trace in one of
//! the seal's members:
//!
//! | Accident | What no longer fits |
//! |---|---|
//! | The group is reset, or its offsets are lost | There is no seal, or it names another offset |
//! | A failover to a mirror | `journal` |
//! | `commands`, `holds` or `waiting` is made again, or cut short | `extent` |
//! | `received` is made again | `latest`: there are newer entries below the offset |
//!
//! [`Seal::of`] notices the first, and [`Seal::check`] the next two. The last takes a question to
//! the journal, `has_same_messages`. To *reconcile* is then to compare the topics with each other
//! and write what is missing, after which the processor seals its offsets anew.

use std::collections::BTreeMap;

use rescind_schemas::{Digest, Key, Lifetimes, Millis, Topic, V1};
use serde::{Deserialize, Serialize};

use crate::{Commit, Error, Journal, Positions};

/// A description of the journal, which the processor commits with each offset in `received`. The
/// offset is believed only while the journal still fits it.
///
/// Stored as JSON in a commit's metadata, of which Kafka takes 4 KiB.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    /// The version of this format.
    pub v: V1,
    /// A digest of the journal's identity.
    pub journal: Digest,
    /// The offset that it was committed with.
    pub next: i64,
    /// No entry below that offset was appended later than this.
    pub latest: Millis,
    /// How far the topics that the processor writes reached at the time.
    pub extent: Extent,
    /// When a processor last refilled a topic. Whoever has read from that topic must read again.
    pub refilled_at: Millis,
    /// For each issuer (by its own key), what the commands so far are made to outlast.
    pub lifetimes: BTreeMap<Key, Lifetimes>,
    /// Whether the processor vouches for the offset, or is still checking it.
    #[serde(default, skip_serializing_if = "Standing::is_sound")]
    pub standing: Standing,
    /// Kept until a reconciliation has dealt with it, since the new extent no longer shows it.
    #[serde(default, skip_serializing_if = "Shrunk::is_nothing")]
    pub shrunk: Shrunk,
}

/// Which topics of commands are known to have lost entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shrunk {
    /// `commands` ends earlier than it once did.
    pub commands: bool,
    /// `holds` ends earlier than it once did, or starts later.
    pub holds: bool,
}

/// The edges of the topics that the processor writes, summed over their partitions, so that a
/// seal's size does not depend on how many there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// It may only grow. The start is not kept, since retention moves it.
    pub commands_end: i64,
    /// It must not grow, since holds never expire.
    pub holds_start: i64,
    /// It may only grow.
    pub holds_end: i64,
    /// Everything below this offset of `waiting` is settled, so retention may take it.
    pub waiting_open: i64,
    /// It may only grow.
    pub waiting_end: i64,
}

/// Whether the processor itself vouches for the offset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// It knows of nothing that is missing.
    #[default]
    Sound,
    /// It has found a reason for doubt, and is looking for what is missing.
    Reconciling,
    /// It has taken the offset over from a release without seals, and is checking it.
    Upgrading,
    /// It has to reconcile and cannot, for this reason.
    Stuck(String),
}

/// Why an offset is not believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    /// Nothing is committed in the lane.
    #[error("the processor's offsets are lost, or it has never run")]
    NoOffset,
    /// The offset has no seal that can be read, or one that names another offset.
    #[error("the processor's offsets were not set by a processor of this release")]
    Unsealed,
    /// The seal names another identity, as after a failover to a mirror.
    #[error("the processor's offsets are those of another journal, of which this may be a copy")]
    OtherJournal,
    /// This topic no longer has all that it had when the offset was sealed.
    #[error("the topic `{}` has lost entries", .0.name())]
    Shrunk(Topic),
    /// The seal says [`Standing::Reconciling`].
    #[error("a processor is reconciling the journal")]
    Reconciling,
    /// The seal fits, but says [`Standing::Upgrading`].
    #[error("a processor is checking the journal of an earlier release")]
    Upgrading,
    /// The seal says [`Standing::Stuck`], with this reason.
    #[error("{0}")]
    Stuck(String),
}

/// Where the journal's lanes start and end now. Read it after the seals that it is compared with,
/// since a later seal may rightly lie past it.
#[derive(Clone, Debug)]
pub struct Edges {
    /// A digest of the journal's identity.
    pub journal: Digest,
    /// Of `received`, `holds` and `waiting`.
    pub starts: Positions,
    /// Of `commands`, `holds` and `waiting`.
    pub ends: Positions,
}

impl Seal {
    /// So many issuers' lifetimes leave room for the rest.
    pub const MAX_ISSUERS: usize = 40;

    /// The seal that was committed with this very offset.
    pub fn of(commit: Option<&Commit>) -> Result<Self, Doubt> {
        let commit = commit.ok_or(Doubt::NoOffset)?;
        let text = commit.metadata.as_deref().ok_or(Doubt::Unsealed)?;
        let seal: Self = serde_json::from_str(text).map_err(|_| Doubt::Unsealed)?;
        if seal.next != commit.next {
            return Err(Doubt::Unsealed);
        }
        Ok(seal)
    }

    /// The text to commit with the offset, which [`Self::of`] reads back.
    pub fn to_metadata(&self) -> String {
        serde_json::to_string(self).expect("a seal has only text as keys")
    }

    /// Whether it fits the journal that `edges` describes, and the processor vouches for it.
    pub fn check(&self, edges: &Edges) -> Result<(), Doubt> {
        if self.journal != edges.journal {
            return Err(Doubt::OtherJournal);
        }
        match &self.standing {
            Standing::Sound => self.extent.check(edges),
            Standing::Reconciling => Err(Doubt::Reconciling),
            Standing::Upgrading => {
                self.extent.check(edges)?;
                Err(Doubt::Upgrading)
            }
            Standing::Stuck(why) => Err(Doubt::Stuck(why.clone())),
        }
    }
}

impl Extent {
    /// The extent of a journal with these `edges`, in which all below `waiting_open` is settled.
    pub fn of(edges: &Edges, waiting_open: i64) -> Self {
        Self {
            commands_end: sum(&edges.ends, Topic::Commands),
            holds_start: sum(&edges.starts, Topic::Holds),
            holds_end: sum(&edges.ends, Topic::Holds),
            waiting_open,
            waiting_end: sum(&edges.ends, Topic::Waiting),
        }
    }

    /// Which topics of commands have lost entries between this extent and `edges`.
    pub fn shrunk(&self, edges: &Edges) -> Shrunk {
        let now = Self::of(edges, self.waiting_open);
        Shrunk {
            commands: now.commands_end < self.commands_end,
            holds: now.holds_end < self.holds_end || now.holds_start > self.holds_start,
        }
    }

    /// Fails if the journal that `edges` describes has lost any of what this extent covered.
    pub fn check(&self, edges: &Edges) -> Result<(), Doubt> {
        let shrunk = self.shrunk(edges);
        if shrunk.holds {
            return Err(Doubt::Shrunk(Topic::Holds));
        }
        if shrunk.commands {
            return Err(Doubt::Shrunk(Topic::Commands));
        }
        let waiting_start = edges.starts.get(&Topic::Waiting.lane(0));
        let is_cut_short = sum(&edges.ends, Topic::Waiting) < self.waiting_end;
        let has_lost_open_entries = waiting_start > Some(&self.waiting_open);
        if is_cut_short || has_lost_open_entries {
            return Err(Doubt::Shrunk(Topic::Waiting));
        }
        Ok(())
    }
}

impl Shrunk {
    /// Whether both topics are whole, as far as is known.
    pub fn is_nothing(&self) -> bool {
        *self == Self::default()
    }

    /// Keeps the losses that either knows of.
    pub fn add(&mut self, other: Self) {
        self.commands |= other.commands;
        self.holds |= other.holds;
    }
}

impl Standing {
    /// Whether the processor has nothing left to check or to repair.
    pub fn is_sound(&self) -> bool {
        *self == Self::Sound
    }
}

impl Edges {
    /// The topics whose ends go into an [`Extent`].
    pub const WRITTEN: [Topic; 3] = [Topic::Commands, Topic::Holds, Topic::Waiting];

    /// Asks the journal for its identity, then its starts, then its ends.
    pub async fn read(journal: &Journal) -> Result<Self, Error> {
        let identity = journal.identity().await?;
        let trimmed = [Topic::Received, Topic::Holds, Topic::Waiting];
        Ok(Self {
            journal: Digest::of(&[identity.as_bytes()]),
            starts: journal.starts(&trimmed).await?,
            ends: journal.ends(&Self::WRITTEN).await?,
        })
    }
}

fn sum(positions: &Positions, topic: Topic) -> i64 {
    let ours = positions.iter().filter(|(lane, _)| lane.topic == topic);
    ours.map(|(_, offset)| offset).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edges(holds: [i64; 2], waiting_start: i64) -> Edges {
        let holds_lane = Topic::Holds.lane(0);
        let waiting_lane = Topic::Waiting.lane(0);
        Edges {
            journal: Digest::of(&[b"ours"]),
            starts: [(holds_lane, holds[0]), (waiting_lane, waiting_start)].into(),
            ends: [(holds_lane, holds[1]), (waiting_lane, 9)].into(),
        }
    }

    fn seal() -> Seal {
        let then = edges([0, 5], 0);
        Seal {
            v: V1,
            journal: then.journal,
            next: 7,
            latest: Millis(1_800_000_000_000),
            extent: Extent::of(&then, 3),
            refilled_at: Millis(0),
            lifetimes: BTreeMap::new(),
            standing: Standing::Sound,
            shrunk: Shrunk::default(),
        }
    }

    #[test]
    fn a_seal_fits_a_journal_that_has_grown_and_lost_only_what_is_settled() {
        assert_eq!(seal().check(&edges([0, 8], 3)), Ok(()));
        let shrunk = |topic| Err(Doubt::Shrunk(topic));
        assert_eq!(seal().check(&edges([0, 4], 0)), shrunk(Topic::Holds));
        assert_eq!(seal().check(&edges([1, 8], 0)), shrunk(Topic::Holds));
        assert_eq!(seal().check(&edges([0, 5], 4)), shrunk(Topic::Waiting));
        let mirror = Edges {
            journal: Digest::of(&[b"mirror"]),
            ..edges([0, 5], 0)
        };
        assert_eq!(seal().check(&mirror), Err(Doubt::OtherJournal));
    }

    #[test]
    fn a_seal_counts_only_for_its_own_offset() {
        let commit = |next| Commit {
            next,
            metadata: Some(seal().to_metadata()),
        };
        assert_eq!(Seal::of(Some(&commit(7))), Ok(seal()));
        assert_eq!(Seal::of(Some(&commit(8))), Err(Doubt::Unsealed));
        assert_eq!(Seal::of(None), Err(Doubt::NoOffset));
    }

    #[test]
    fn the_largest_seal_fits_in_a_kafka_commit() {
        let longest = Lifetimes {
            token: u32::MAX,
            session: u32::MAX,
        };
        let issuers = (0..Seal::MAX_ISSUERS).map(|_| (Digest::random(), longest));
        let largest = Seal {
            lifetimes: issuers.collect(),
            standing: Standing::Stuck("x".repeat(400)),
            ..seal()
        };
        assert!(largest.to_metadata().len() < 4096);
    }
}
