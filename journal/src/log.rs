//! What every journal can do.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Display,
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use opentelemetry::{propagation::TextMapPropagator, trace::TraceContextExt};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use rescind_schemas::{Body, Digest, Lane, Millis, Received, Topic};
use serde::{Serialize, de::DeserializeOwned};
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

/// Every call ends within seconds, with an error if the log cannot be reached.
#[async_trait]
pub trait Log: Send + Sync {
    /// Tells this log from any other, whose offsets would mean something else.
    async fn identity(&self) -> Result<String, Error>;

    /// Returns once all of `drafts` are durable. After an error, any of them may be.
    async fn append(&self, drafts: Vec<Draft>) -> Result<(), Error>;

    /// The oldest entry that retention has left, in every lane of `topics`.
    async fn starts(&self, topics: &[Topic]) -> Result<Positions, Error>;

    /// The end of every lane of `topics`: past all that was acknowledged before the call, in lanes just added too.
    async fn ends(&self, topics: &[Topic]) -> Result<Positions, Error>;

    /// The first entry appended at or after `time`, or else the end, in every lane of `topics`.
    async fn positions_at(&self, topics: &[Topic], time: Millis) -> Result<Positions, Error>;

    /// What `group` has committed. A lane for which it has committed nothing is left out.
    async fn committed(&self, group: &str, lanes: &[Lane]) -> Result<Positions, Error>;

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
    fn commit(&mut self, positions: &Positions);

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
    pub route: Route,
    pub value: Vec<u8>,
    pub trace: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub enum Route {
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
    /// The set-up is wrong, and trying again will not help. It says how to mend it.
    #[error("{0}")]
    Unsafe(String),
}

impl Error {
    pub(crate) fn unavailable(cause: impl Display) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

impl Draft {
    /// One processor must see every use of a bearer, however many partitions are added.
    pub fn received(message: &Received) -> Self {
        let has_bearer = matches!(message.body, Body::GlobalRevocation { .. });
        Self::new(
            Topic::Received,
            if has_bearer {
                Route::Partition(0)
            } else {
                Route::Any
            },
            message,
        )
    }

    /// `message` as JSON, in the trace of the current span.
    pub fn new(topic: Topic, route: Route, message: &impl Serialize) -> Self {
        let value = serde_json::to_vec(message).expect("our messages have only text as keys");
        Self {
            topic,
            route,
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

impl Entry {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, String> {
        // Checking the encoding once is quicker than for each string.
        let text = str::from_utf8(&self.value).map_err(|error| error.valid_up_to() + 1);
        // Only the place: serde's own message may quote the record.
        text.and_then(|text| serde_json::from_str(text).map_err(|error| error.column()))
            .map_err(|column| {
                let (topic, partition, offset) =
                    (self.lane.topic.name(), self.lane.partition, self.offset);
                format!("offset {offset} of {topic}/{partition} is unreadable at column {column}")
            })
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
