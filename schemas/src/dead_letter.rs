//! The `dead-letters` topic: what actions gave up on.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Claims, Digest, Issuer, Kind, MessageId, Millis, Reaction, Seconds, Source, V1};

/// A letter is open from its `dead` until its `settled`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeadLetterEntry {
    Dead(Box<DeadLetter>),
    /// An operator has sent the letter again, or discarded it.
    Settled {
        v: V1,
        id: Digest,
        delivered: bool,
    },
    /// An action ran for the first time. Nothing from before `since` is owed to it.
    Started {
        v: V1,
        action: String,
        since: Millis,
    },
}

/// It holds the event and not the request, which may carry a secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeadLetter {
    pub v: V1,
    /// Names the delivery. Repeats of one message share it.
    pub id: Digest,
    pub action: String,
    pub message: MessageId,
    pub failed_at: Millis,
    pub reason: String,
    /// Absent if the outcome did not say whom it concerns. Such a letter cannot be sent again.
    pub notice: Option<Notice>,
}

/// What an action is told: one enforced event, for one subject at one issuer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Notice {
    pub message: MessageId,
    pub source: Source,
    pub arrived_at: Millis,
    pub issuer: Issuer,
    /// As in the outcome: the event's name, time, reaction and members.
    pub event: String,
    pub at: Seconds,
    pub reaction: Reaction,
    #[serde(default, skip_serializing_if = "Claims::is_empty")]
    pub members: Claims,
    /// What the event hit. A person is a `user` under any identifier.
    pub scope: Kind,
    /// Whether it hit all of that, and not only a user's tokens on one device, say.
    pub whole: bool,
    /// The identifiers of the scope, and of whatever else the subject names.
    pub ids: BTreeMap<Kind, Vec<String>>,
    /// The members of a complex subject besides the scope and the user, as they were sent.
    #[serde(default, skip_serializing_if = "Claims::is_empty")]
    pub narrowed_by: Claims,
}

impl Notice {
    pub fn ids(&self, kind: Kind) -> &[String] {
        self.ids.get(&kind).map_or(&[], Vec::as_slice)
    }
}
