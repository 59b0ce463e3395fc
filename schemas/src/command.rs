//! The `commands` and `holds` topics: what projectors apply.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Anchor, Field, MessageId, Millis, Record, Seconds, Topic, V1};

/// Fields to merge into one anchor's record. A topic's empty values are ticks, which date a quiet partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Command {
    /// The version of the format.
    pub v: V1,
    /// The message that caused it.
    pub message: MessageId,
    /// When that message entered the journal.
    pub arrived_at: Millis,
    /// Whose record it changes.
    pub anchor: Anchor,
    /// The facts to add.
    pub fields: Vec<Field>,
    /// Set by an undo: voids the anchor's fields that arrived earlier. `fields` restates those that still count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<Seconds>,
    /// The message that an undo takes back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undoes: Option<MessageId>,
}

impl Command {
    /// The command as a record, to be [merged](Record::merge) into the anchor's.
    pub fn record(&self) -> Record {
        Record::new(self.epoch.unwrap_or_default(), self.fields.clone())
    }

    /// What never expires goes to the topic that never does.
    pub fn topic(&self) -> Topic {
        let lasts = self.epoch.is_some() || self.fields.iter().any(|field| field.until.is_none());
        if lasts { Topic::Holds } else { Topic::Commands }
    }
}
