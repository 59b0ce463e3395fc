//! What every journal can do.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Display,
    ops::Range,
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use opentelemetry::{propagation::TextMapPropagator, trace::TraceContextExt};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use rescind_schemas::{Body, Command, Digest, Lane, Millis, Received, Topic};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The most bytes that an entry's value may have.
pub const MAX_VALUE: usize = 8_000_000;

/// A reader stops adding to a batch at either of these.
pub(crate) const BATCH_ENTRIES: usize = 4096;
pub(crate) const BATCH_BYTES: usize = 4 << 20;

pub type Journal = Arc<dyn Log>;

/// For each lane, an offset: that of the next entry to read or to write.
pub type Positions = BTreeMap<Lane, i64>;

/// For each lane that an append wrote to, the offsets between which its entries lie.
pub type Appended = BTreeMap<Lane, Range<i64>>;

pub type Commits = BTreeMap<Lane, Commit>;

/// A group's offset in one lane.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub next: i64,
    /// Stored with it. Kafka's tools drop this when they move an offset.
    pub metadata: Option<String>,
}

/// Every call ends within seconds, with an error if the log cannot be reached.
#[async_trait]
pub trait Log: Send + Sync {
    /// Tells this log from any other, whose offsets would mean something else.
    async fn identity(&self) -> Result<String, Error>;

    /// Returns once all of `drafts` are durable. After an error, any of them may be.
    async fn append(&self, drafts: Vec<Draft>) -> Result<Appended, Error>;

    /// The oldest entry that retention has left, in every lane of `topics`.
    async fn starts(&self, topics: &[Topic]) -> Result<Positions, Error>;

    /// The end of every lane of `topics`: past all that was acknowledged before the call, in lanes just added too.
    async fn ends(&self, topics: &[Topic]) -> Result<Positions, Error>;

    /// The first entry appended at or after `time`, or else the end, in every lane of `topics`.
    async fn positions_at(&self, topics: &[Topic], time: Millis) -> Result<Positions, Error>;

    /// What `group` has committed. A lane for which it has committed nothing is left out.
    async fn commits(&self, group: &str, lanes: &[Lane]) -> Result<Commits, Error>;

    /// The same, without the metadata.
    async fn committed(&self, group: &str, lanes: &[Lane]) -> Result<Positions, Error> {
        let commits = self.commits(group, lanes).await?.into_iter();
        Ok(commits.map(|(lane, commit)| (lane, commit.next)).collect())
    }

    /// Why appends fail although the log can be read, as on a full disk.
    fn write_failure(&self) -> Option<Error> {
        None
    }

    /// Reads these lanes from these offsets on, outside any group.
    async fn read(&self, from: Positions) -> Result<Box<dyn Reader>, Error>;

    /// Shares the lanes of `topics` with the other members of `group`, until the membership is dropped.
    async fn join(&self, group: &str, topics: &[Topic]) -> Result<Box<dyn Membership>, Error>;
}

#[async_trait]
pub trait Reader: Send {
    /// Waits for entries, and returns a bounded number, each lane's in order. Cancelling it loses none.
    ///
    /// A batch has no entries if only `reached` moved.
    /// It fails rather than skip an offset that retention has taken, or go on from one that lies past the end.
    async fn next(&mut self) -> Result<Batch, Error>;
}

#[async_trait]
pub trait Membership: Send {
    /// Waits until this member's lanes differ from those last returned. Cancelling it loses nothing.
    ///
    /// They are sorted. A member that is left without any is told so too, also at first.
    async fn reassigned(&mut self) -> Vec<Lane>;

    /// Commits at once but in the background, and again after a failure. Lanes that have moved on are left out.
    fn store(&mut self, commits: Commits);

    /// The same, without metadata.
    fn commit(&mut self, positions: &Positions) {
        let plain = |(&lane, &next)| {
            (
                lane,
                Commit {
                    next,
                    metadata: None,
                },
            )
        };
        self.store(positions.iter().map(plain).collect());
    }

    /// Finishes the commits and hands the lanes over.
    async fn leave(self: Box<Self>);
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    /// The next offset of each lane that moved. It may lie past the last entry, since offsets can have gaps.
    pub reached: Positions,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub lane: Lane,
    pub offset: i64,
    /// When the log took it.
    pub time: Millis,
    pub value: Bytes,
    /// The W3C `traceparent` of the span that wrote it.
    pub trace: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Draft {
    pub topic: Topic,
    pub placement: Placement,
    pub value: Vec<u8>,
    pub trace: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub enum Placement {
    /// Any partition, and the same for the same key while their number stays.
    Key(Digest),
    Partition(i32),
    /// One that has a leader, and the same for some milliseconds: each partition costs Kafka a request.
    Any,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the journal is unavailable: {0}")]
    Unavailable(String),
    #[error("the journal has more waiting than it can take")]
    Busy,
    #[error("the record is larger than the journal allows")]
    TooLarge,
    #[error("an offset to read is no longer, or not yet, in the journal")]
    OutOfRange,
    #[error("Kafka's ACLs deny reading the topic {0}")]
    Denied(String),
    /// The set-up is wrong, and trying again will not help. It says how to mend it.
    #[error("{0}")]
    Unsafe(String),
}

impl Error {
    pub(crate) fn unavailable(cause: impl Display) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

impl Placement {
    /// One processor must see every use of a bearer, however many partitions are added.
    pub fn of_message(message: &Received) -> Self {
        match message.body {
            Body::GlobalRevocation { .. } => Self::Partition(0),
            _ => Self::Any,
        }
    }

    /// The first of an undo's commands for an anchor voids what the others restate, so they must
    /// not drift apart.
    pub fn of_command(command: &Command) -> Self {
        match command.epoch {
            Some(_) => Self::Partition(0),
            None => Self::Any,
        }
    }
}

impl Draft {
    pub fn received(message: &Received) -> Self {
        Self::new(Topic::Received, Placement::of_message(message), message)
    }

    pub fn command(command: &Command) -> Self {
        Self::new(command.topic(), Placement::of_command(command), command)
    }

    /// An empty entry, which dates a quiet partition. Having a trace tells it from one that was
    /// written by a release without seals.
    pub fn tick(lane: Lane) -> Self {
        let id = uuid::Uuid::new_v4().simple().to_string();
        Self {
            topic: lane.topic,
            placement: Placement::Partition(lane.partition),
            value: Vec::new(),
            trace: Some(format!("00-{id}-{}-00", &id[..16])),
        }
    }

    /// `message` as JSON, in the trace of the current span.
    pub fn new(topic: Topic, placement: Placement, message: &impl Serialize) -> Self {
        let value = serde_json::to_vec(message).expect("our messages have only text as keys");
        Self {
            topic,
            placement,
            value,
            trace: traceparent(&Span::current()),
        }
    }

    /// Refuses all of `drafts` if one is too large, before any is written.
    pub(crate) fn check_sizes(drafts: &[Self]) -> Result<(), Error> {
        if drafts.iter().any(|draft| draft.value.len() > MAX_VALUE) {
            Err(Error::TooLarge)
        } else {
            Ok(())
        }
    }
}

/// Where an entry stops making sense. Only the place, since serde's message may quote the entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "offset {offset} of {}/{} is unreadable at column {column}",
    lane.topic.name(),
    lane.partition
)]
pub struct Unreadable {
    lane: Lane,
    offset: i64,
    column: usize,
}

impl Entry {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Unreadable> {
        let unreadable = |column| Unreadable {
            lane: self.lane,
            offset: self.offset,
            column,
        };
        // Checking the encoding once is quicker than for each string.
        let text =
            str::from_utf8(&self.value).map_err(|error| unreadable(error.valid_up_to() + 1))?;
        serde_json::from_str(text).map_err(|error| unreadable(error.column()))
    }

    /// For one that cannot be parsed: whether it is Rescind's all the same, as against junk.
    ///
    /// Junk is passed over. This may be a revocation, and has to be waited on.
    pub fn is_of_a_later_release(&self) -> bool {
        let Ok(Value::Object(outer)) = serde_json::from_slice(&self.value) else {
            return false;
        };
        // An entry of `waiting` is wrapped in the name of its variant.
        let wrapped = match outer.values().next() {
            Some(Value::Object(inner)) if outer.len() == 1 => Some(inner),
            _ => None,
        };
        let members = wrapped.unwrap_or(&outer);
        let has = |name| members.contains_key(name);
        match members.get("v").and_then(Value::as_u64) {
            None | Some(0) => false,
            Some(1) => {
                wrapped.is_some() || has("id") && has("body") || has("message") && has("anchor")
            }
            Some(_) => wrapped.is_some() || members.len() > 1,
        }
    }

    /// Makes `span`, which must not have been entered yet, part of the trace that wrote this entry.
    pub fn adopt(&self, span: &Span) {
        if let Some(trace) = &self.trace {
            let headers = HashMap::from([("traceparent".to_owned(), trace.clone())]);
            let _ = span.set_parent(TraceContextPropagator::new().extract(&headers));
        }
    }
}

fn traceparent(span: &Span) -> Option<String> {
    let context = span.context();
    let span = context.span();
    let ids = span.span_context();
    ids.is_valid().then(|| {
        format!(
            "00-{}-{}-{:02x}",
            ids.trace_id(),
            ids.span_id(),
            ids.trace_flags()
        )
    })
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Anchor, Issuer, Kind, Seconds, V1};

    use super::*;

    #[test]
    fn a_later_releases_entry_is_told_from_junk() {
        let cases = [
            (r#"{"v":2,"anything":1}"#, true),
            (r#"{"v":1,"id":"a","body":{"new":{}}}"#, true),
            (
                r#"{"v":1,"message":"a","anchor":{},"fields":["new"]}"#,
                true,
            ),
            (r#"{"postponed":{"v":1}}"#, true),
            (r#"{"v":1}"#, false),
            (r#"{"v":99}"#, false),
            (r#"{"id":"a","body":"another system's"}"#, false),
            ("[1]", false),
            ("", false),
        ];
        for (value, expected) in cases {
            let entry = Entry {
                lane: Topic::Commands.lane(0),
                offset: 0,
                time: Millis(0),
                value: value.into(),
                trace: None,
            };
            assert_eq!(entry.is_of_a_later_release(), expected, "{value}");
        }
    }

    #[test]
    fn the_commands_of_an_undo_share_a_partition() {
        let placement = |epoch| {
            let command = Command {
                v: V1,
                message: Digest::of(&[]),
                arrived_at: Millis(0),
                anchor: Anchor::new(&Issuer::new("i"), Kind::User, "u"),
                fields: Vec::new(),
                epoch,
                undoes: None,
            };
            Draft::command(&command).placement
        };
        assert!(matches!(
            placement(Some(Seconds(1))),
            Placement::Partition(0)
        ));
        assert!(matches!(placement(None), Placement::Any));
    }
}
