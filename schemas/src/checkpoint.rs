//! How far one shard of a blocklist is applied, and as of when it is complete.
//!
//! A blocklist is a cache: it can be emptied, restored or failed over at any time. A reader that
//! finds no record must know whether nothing was revoked, or the record was lost. So each *shard*,
//! a part of the blocklist that is kept or lost as a whole, holds a checkpoint beside its records.
//!
//! A *lane* is one partition of one topic. The checkpoint has a *mark* for each: the next offset to
//! apply, and a watermark, the time as of which the lane is complete. The shard's own watermark is
//! the earliest of them.
//!
//! The invariant: **a checkpoint never claims more than its shard has.** Whatever loses records
//! loses their checkpoint too, or takes it back with them. And a writer cannot carry on over the
//! gap: each of its steps names the offset that it starts from, and is refused if the shard has not
//! got that far.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Key, Lane, Millis, V1};

/// For each issuer (by its own key) with a message that still waits: when the oldest arrived.
pub type Waiting = BTreeMap<Key, Millis>;

/// How far one shard of a blocklist is applied, and as of when it is complete. It lives with the
/// records that it vouches for, so that whatever loses them loses it too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Checkpoint {
    /// The version of the format.
    pub v: V1,
    /// The journal that the offsets belong to.
    pub journal: String,
    /// Everything acknowledged before this time is applied, but for what waits. Zero while the shard is incomplete.
    pub as_of: Millis,
    /// For each partition, its next offset and its watermark.
    pub lanes: BTreeMap<Lane, Mark>,
    /// Only shard 0 has one.
    #[serde(default, skip_serializing_if = "Note::is_empty")]
    pub note: Note,
}

/// What projectors tell gates about the whole blocklist.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Note {
    /// Why it is incomplete or falls behind, and what mends that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// For each issuer (by its own key): the longest token, in seconds, that its entries outlast.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub token_lifetimes: BTreeMap<Key, u32>,
    /// `replay rebuild` has made it, and no projector has taken it over yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rebuilt: bool,
}

impl Note {
    /// Whether it says nothing, and so is left out of the stored checkpoint.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// `[next offset, complete as of, waiting]`; the last is optional.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Mark(
    pub i64,
    pub Millis,
    #[serde(default, skip_serializing_if = "Waiting::is_empty")] pub Waiting,
);

impl Mark {
    /// The offset to apply next. The shard has everything below it.
    pub fn next_offset(&self) -> i64 {
        self.0
    }

    /// The lane's watermark: the time as of which it is complete, or zero if it is not.
    pub fn as_of(&self) -> Millis {
        self.1
    }

    /// The issuers for which the watermark does not hold, because a message about them waits.
    pub fn waiting(&self) -> &Waiting {
        &self.2
    }

    /// A partition that is new to a shard was still empty as of the shard's watermark.
    fn of_new_lane(shard_as_of: Millis) -> Self {
        Self(0, shard_as_of, Waiting::new())
    }

    fn take_step(&mut self, step: &Step) -> Result<(), Lost> {
        if self.next_offset() < step.from {
            return Err(Lost);
        }
        let furthest = self.next_offset().max(step.to);
        match &step.progress {
            Progress::Applied | Progress::Noted(_) => self.set_next_offset(furthest),
            Progress::Complete { as_of, waiting } => {
                *self = Self(furthest, *as_of, waiting.clone());
            }
            Progress::Incomplete => *self = Self(step.to, Millis(0), Waiting::new()),
        }
        Ok(())
    }

    fn set_next_offset(&mut self, offset: i64) {
        self.0 = offset;
    }
}

/// Moves one lane's mark, provided that the shard still has everything below `from`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// The partition whose commands were applied.
    pub lane: Lane,
    /// The offset that the writer started from.
    pub from: i64,
    /// The offset after the last one that it applied.
    pub to: i64,
    /// What else that means for the shard.
    pub progress: Progress,
}

/// What a [`Step`] says about its lane, besides the offset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Only the offset moves, and only forward.
    Applied,
    /// As `Applied`, and it sets the lane's watermark.
    Complete {
        /// The lane has everything that was acknowledged before this time, but for what waits.
        as_of: Millis,
        /// The issuers that a waiting message concerns.
        waiting: Waiting,
    },
    /// The shard is known to lack something. The offset is set, even backward.
    Incomplete,
    /// As `Applied`, and it replaces the note. While the shard is incomplete, only a problem
    /// replaces it: the projector of one lane must not erase what that of another is stuck on.
    Noted(Note),
}

/// The shard no longer has what was written to it: it was emptied, restored or failed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the blocklist has lost entries")]
pub struct Lost;

impl Checkpoint {
    /// The checkpoint after `steps`. `lanes` are all that the journal has. Redis has this rule again, in Lua.
    pub fn advanced(&self, journal: &str, lanes: &[Lane], steps: &[Step]) -> Result<Self, Lost> {
        let mut next = if self.journal == journal {
            self.clone()
        } else {
            Self {
                journal: journal.into(),
                ..Self::default()
            }
        };
        for lane in lanes {
            next.lanes
                .entry(*lane)
                .or_insert(Mark::of_new_lane(next.as_of));
        }
        let mut note = None;
        for step in steps {
            let mark = next
                .lanes
                .entry(step.lane)
                .or_insert(Mark::of_new_lane(next.as_of));
            mark.take_step(step)?;
            if let Progress::Noted(noted) = &step.progress {
                note = Some(noted);
            }
        }
        let watermarks = next.lanes.values().map(Mark::as_of);
        next.as_of = watermarks.min().unwrap_or_default();
        if let Some(note) = note
            && (note.problem.is_some() || next.is_complete())
        {
            next.note = note.clone();
        }
        Ok(next)
    }

    /// Whether it has a watermark at all. That may still be too old to rely on.
    pub fn is_complete(&self) -> bool {
        self.as_of > Millis(0)
    }

    /// The next offset to apply in a lane.
    pub fn position(&self, lane: Lane) -> i64 {
        self.lanes.get(&lane).map_or(0, Mark::next_offset)
    }

    /// As of when one lane is complete, or zero.
    pub fn time(&self, lane: Lane) -> Millis {
        self.lanes.get(&lane).map_or(Millis(0), Mark::as_of)
    }

    /// The latest time in any lane. `as_of` is the earliest.
    pub fn latest_time(&self) -> Millis {
        let times = self.lanes.values().map(Mark::as_of);
        times.max().unwrap_or_default()
    }

    /// Whether it lacks something that `earlier` had.
    pub fn is_behind(&self, earlier: &Self) -> bool {
        earlier.lanes.iter().any(|(lane, mark)| {
            let reached = mark.next_offset();
            reached > 0 && (self.position(*lane) < reached || self.journal != earlier.journal)
        })
    }

    /// As of when it is complete for one issuer, or for all of them, counting the messages that wait.
    pub fn complete_as_of(&self, issuer: Option<&Key>) -> Millis {
        let waiting = self.lanes.values().flat_map(Mark::waiting);
        let concerned = waiting.filter(|(key, _)| issuer.is_none_or(|issuer| issuer == *key));
        concerned.fold(self.as_of, |as_of, (_, since)| as_of.min(*since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Topic;

    const LANES: [Lane; 3] = [
        Topic::Commands.lane(0),
        Topic::Holds.lane(0),
        Topic::Commands.lane(1),
    ];

    fn complete(lane: usize, from: i64, to: i64, as_of: i64) -> Step {
        Step {
            lane: LANES[lane],
            from,
            to,
            progress: Progress::Complete {
                as_of: Millis(as_of),
                waiting: Waiting::new(),
            },
        }
    }

    #[test]
    fn complete_only_once_every_lane_is() {
        let half = Checkpoint::default()
            .advanced("j", &LANES[..2], &[complete(0, 0, 5, 100)])
            .unwrap();
        assert!(!half.is_complete());
        assert_eq!(
            half.advanced("j", &LANES[..2], &[complete(1, 0, 0, 90)])
                .unwrap()
                .as_of,
            Millis(90)
        );
    }

    #[test]
    fn an_added_partition_holds_the_time_back_without_voiding_it() {
        let whole = Checkpoint::default()
            .advanced("j", &LANES[..1], &[complete(0, 0, 5, 100)])
            .unwrap();
        assert_eq!(
            whole
                .advanced("j", &LANES, &[complete(0, 5, 6, 200)])
                .unwrap()
                .as_of,
            Millis(100)
        );
    }

    #[test]
    fn a_writer_notices_a_rollback_and_another_journal() {
        let at_five = Checkpoint::default()
            .advanced("j", &LANES, &[complete(0, 0, 5, 100)])
            .unwrap();
        assert_eq!(
            at_five.advanced("j", &LANES, &[complete(0, 6, 7, 200)]),
            Err(Lost)
        );
        assert_eq!(
            at_five.advanced("other", &LANES, &[complete(0, 5, 7, 200)]),
            Err(Lost)
        );
        assert!(
            Checkpoint::default().is_behind(&at_five) && !at_five.is_behind(&Checkpoint::default())
        );
    }
}
