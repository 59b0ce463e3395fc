//! How far one shard of a blocklist is applied, and as of when it is complete.

use std::{borrow::Cow, collections::BTreeMap, fmt, str::FromStr};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Key, Millis, V1};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    Received,
    Waiting,
    Commands,
    Holds,
    Outcomes,
    DeadLetters,
}

/// One partition of one topic. In a checkpoint it is the topic's initial and the number, such as `c3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane {
    pub topic: Topic,
    pub partition: i32,
}

/// For each issuer (by its own key) with a message that still waits: when the oldest arrived.
pub type Waiting = BTreeMap<Key, Millis>;

/// Lives with the entries that it covers, so that whatever loses them loses it too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Checkpoint {
    pub v: V1,
    /// The journal that the offsets belong to.
    pub journal: String,
    /// Everything acknowledged before this time is applied, but for what waits. Zero while the shard is incomplete.
    pub as_of: Millis,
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

/// Moves one lane's mark, provided that the shard still has everything below `from`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub lane: Lane,
    pub from: i64,
    pub to: i64,
    pub progress: Progress,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Only the offset moves, and only forward.
    Applied,
    Complete {
        as_of: Millis,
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
            // A partition that no earlier round saw was empty as of those rounds.
            next.lanes
                .entry(*lane)
                .or_insert(Mark(0, next.as_of, Waiting::new()));
        }
        let mut note = None;
        for step in steps {
            let mark = next
                .lanes
                .entry(step.lane)
                .or_insert(Mark(0, next.as_of, Waiting::new()));
            if mark.0 < step.from {
                return Err(Lost);
            }
            match &step.progress {
                Progress::Applied => mark.0 = mark.0.max(step.to),
                Progress::Noted(noted) => {
                    mark.0 = mark.0.max(step.to);
                    note = Some(noted);
                }
                Progress::Complete { as_of, waiting } => {
                    *mark = Mark(mark.0.max(step.to), *as_of, waiting.clone())
                }
                Progress::Incomplete => *mark = Mark(step.to, Millis(0), Waiting::new()),
            }
        }
        next.as_of = next
            .lanes
            .values()
            .map(|mark| mark.1)
            .min()
            .unwrap_or_default();
        if let Some(note) = note
            && (note.problem.is_some() || next.is_complete())
        {
            next.note = note.clone();
        }
        Ok(next)
    }

    pub fn is_complete(&self) -> bool {
        self.as_of > Millis(0)
    }

    /// The next offset to apply in a lane.
    pub fn position(&self, lane: Lane) -> i64 {
        self.lanes.get(&lane).map_or(0, |mark| mark.0)
    }

    /// As of when one lane is complete, or zero.
    pub fn time(&self, lane: Lane) -> Millis {
        self.lanes.get(&lane).map_or(Millis(0), |mark| mark.1)
    }

    /// The latest time in any lane. `as_of` is the earliest.
    pub fn latest_time(&self) -> Millis {
        let times = self.lanes.values().map(|mark| mark.1);
        times.max().unwrap_or_default()
    }

    /// Whether it lacks something that `earlier` had.
    pub fn is_behind(&self, earlier: &Self) -> bool {
        earlier.lanes.iter().any(|(lane, mark)| {
            mark.0 > 0 && (self.position(*lane) < mark.0 || self.journal != earlier.journal)
        })
    }

    /// As of when it is complete for one issuer, or for all of them, counting the messages that wait.
    pub fn complete_as_of(&self, issuer: Option<&Key>) -> Millis {
        let waiting = self.lanes.values().flat_map(|mark| &mark.2);
        let concerned = waiting.filter(|(key, _)| issuer.is_none_or(|issuer| issuer == *key));
        concerned.fold(self.as_of, |as_of, (_, since)| as_of.min(*since))
    }
}

impl Topic {
    pub const ALL: [Self; 6] = [
        Self::Received,
        Self::Waiting,
        Self::Commands,
        Self::Holds,
        Self::Outcomes,
        Self::DeadLetters,
    ];

    /// Those that a blocklist is made from.
    pub const PROJECTED: [Self; 2] = [Self::Commands, Self::Holds];

    pub fn name(self) -> &'static str {
        match self {
            Self::Received => "received",
            Self::Waiting => "waiting",
            Self::Commands => "commands",
            Self::Holds => "holds",
            Self::Outcomes => "outcomes",
            Self::DeadLetters => "dead-letters",
        }
    }

    pub const fn lane(self, partition: i32) -> Lane {
        Lane {
            topic: self,
            partition,
        }
    }
}

impl fmt::Display for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", &self.topic.name()[..1], self.partition)
    }
}

impl FromStr for Lane {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let lane =
            |topic: Topic| Some(topic.lane(text.strip_prefix(&topic.name()[..1])?.parse().ok()?));
        Topic::ALL
            .into_iter()
            .find_map(lane)
            .ok_or("expected a lane such as c0")
    }
}

impl Serialize for Lane {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Lane {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(de::Error::custom)
    }
}

impl JsonSchema for Lane {
    fn schema_name() -> Cow<'static, str> {
        "Lane".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "pattern": "^[ch][0-9]+$" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
