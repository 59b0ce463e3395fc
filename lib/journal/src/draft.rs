//! An entry that is yet to be appended, and the choice of its partition.

use opentelemetry::trace::TraceContextExt;
use rescind_schemas::{Body, Command, Digest, Lane, Received, Topic};
use serde::Serialize;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::Error;

/// The most bytes that an entry's value may have.
pub const MAX_VALUE: usize = 8_000_000;

/// What is given to [`Log::append`](crate::Log::append), which adds an offset and a time.
#[derive(Clone, Debug)]
pub struct Draft {
    /// Where it goes.
    pub topic: Topic,
    /// Which partition of that topic it goes to.
    pub placement: Placement,
    /// JSON, or nothing for a tick. At most [`MAX_VALUE`] bytes.
    pub value: Vec<u8>,
    /// The W3C `traceparent` of the span that writes it.
    pub trace: Option<String>,
}

/// How a draft gets its partition. Only entries that share one are read in order.
#[derive(Clone, Copy, Debug)]
pub enum Placement {
    /// Any partition, and the same for the same key while their number stays.
    Key(Digest),
    /// This very one. The append fails if the topic does not have it.
    Partition(i32),
    /// One that has a leader, and the same for some milliseconds: each partition costs Kafka a request.
    Any,
}

impl Placement {
    /// Global revocations all go to partition 0: one processor must see every use of a caller's
    /// bearer token, however many partitions are added.
    pub fn of_message(message: &Received) -> Self {
        match message.body {
            Body::GlobalRevocation { .. } => Self::Partition(0),
            _ => Self::Any,
        }
    }

    /// An undo's commands, which are those with an epoch, all go to partition 0. The first of them
    /// for an anchor voids what the others restate, so they must not drift apart.
    pub fn of_command(command: &Command) -> Self {
        match command.epoch {
            Some(_) => Self::Partition(0),
            None => Self::Any,
        }
    }
}

impl Draft {
    /// `message` as an entry of `received`.
    pub fn received(message: &Received) -> Self {
        Self::new(Topic::Received, Placement::of_message(message), message)
    }

    /// `command` as an entry of `commands` or `holds`, whichever it belongs in.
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
            return Err(Error::TooLarge);
        }
        Ok(())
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
    use rescind_schemas::{Anchor, Issuer, Kind, Millis, Seconds, V1};

    use super::*;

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
