//! The `outcomes` and `waiting` topics: what became of each received message.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Claims, Command, Digest, Issuer, MessageId, Millis, PublicKey, Reaction, Received, Seconds,
    Source, V1, Via,
};

/// What one delivery of a message came to. A message that waited gets a second outcome when it is settled.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Outcome {
    pub v: V1,
    pub message: MessageId,
    /// Absent, like `via`, for a record that could not be read.
    pub source: Option<Source>,
    pub via: Option<Via>,
    pub arrived_at: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resent_at: Option<Millis>,
    pub status: Status,
    pub cause: Cause,
    /// The cause in words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The key that verified the message, where that was left to the processor.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Arc<PublicKey>>,
    /// The `jti` of a SET or a logout token, by which its sender's own logs know it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jti: Option<String>,
    /// Its `txn`, which it shares with the other events of the same cause.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub txn: Option<String>,
    pub events: Vec<EventReport>,
    pub commands: Vec<Command>,
    /// Only an imported outcome has it. No action fires for one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

/// When and where an imported outcome was first written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Origin {
    pub time: Millis,
    pub partition: i32,
    pub offset: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Applied,
    NoEffect,
    Rejected,
    Waiting,
}

/// Why a message has its status. Where its events differ, the first in this order stands for the message.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// It gave commands.
    Enforced,
    /// The record is not a message in a known format. One of a later release waits.
    Unreadable,
    /// The processor's configuration lacks its sender, or an issuer that its sender spoke for. It
    /// waits for a processor that has them, until an operator gives it up.
    UnknownSource,
    /// Its signature, issuer, audience or type is wrong.
    Unverified,
    /// Its Global Token Revocation bearer had revoked another subject.
    BearerReused,
    /// Its subject belongs to an issuer that its sender does not speak for.
    ForeignSubject,
    /// Its subject or a required member is missing or malformed.
    Malformed,
    /// No token can ever match its subject.
    Unmatchable,
    /// It undoes a message that caused no command.
    NothingToUndo,
    /// Its reaction is `record`.
    Recorded,
    /// Its sender's keys cannot be fetched.
    KeysUnavailable,
    /// It is an undo, which has to read the log first.
    UndoPending,
}

/// One event of a message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EventReport {
    /// A known event's short name, a signal's type, an operator's instruction, or else the event's URI.
    pub name: String,
    pub at: Seconds,
    /// As it was sent.
    pub subject: Option<Value>,
    pub reaction: Reaction,
    pub cause: Cause,
    /// The event's own members, such as its reason; a signal's source and payload; an operator's name and reason.
    #[serde(default, skip_serializing_if = "Claims::is_empty")]
    pub members: Claims,
}

/// The `waiting` topic: whatever keeps a blocklist from being complete. A message is waiting from
/// its `parked`, and a loss is open from its `loss`, until its `settled`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Parking {
    /// `issuers` are those whose blocklist is incomplete without the message.
    Parked {
        v: V1,
        issuers: Vec<Issuer>,
        message: Box<Received>,
    },
    /// Settles the message or the loss at this offset.
    Settled { v: V1, offset: i64 },
    /// Something that may have been a revocation is gone from the journal, and cannot be restored.
    Loss {
        v: V1,
        found_at: Millis,
        what: String,
    },
    /// An operator has accepted all that was lost until `at`, and that blocklists which were built
    /// from the other `journals` are taken over.
    Accepted {
        v: V1,
        at: Millis,
        journals: Vec<String>,
    },
    /// An import of the file with this id has begun, or has finished.
    Import {
        v: V1,
        file: Digest,
        finished: bool,
        /// Before these times, retention had taken messages and outcomes from the exported journal.
        messages_since: Millis,
        outcomes_since: Millis,
    },
}

impl Outcome {
    /// An outcome without events or commands.
    pub fn new(message: &Received, cause: Cause, detail: Option<String>) -> Self {
        Self {
            source: Some(message.source.clone()),
            via: Some(message.via),
            resent_at: message.resent_at,
            ..Self::anonymous(message.id, message.arrived_at, cause, detail)
        }
    }

    pub fn anonymous(
        message: MessageId,
        arrived_at: Millis,
        cause: Cause,
        detail: Option<String>,
    ) -> Self {
        Self {
            v: V1,
            message,
            source: None,
            via: None,
            arrived_at,
            resent_at: None,
            status: cause.status(),
            cause,
            detail,
            key: None,
            jti: None,
            txn: None,
            events: Vec::new(),
            commands: Vec::new(),
            origin: None,
        }
    }

    /// When its copy of the message entered the journal. With `message`, it names one delivery.
    pub fn logged_at(&self) -> Millis {
        self.resent_at.unwrap_or(self.arrived_at)
    }
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Applied => "applied",
            Self::NoEffect => "no_effect",
            Self::Rejected => "rejected",
            Self::Waiting => "waiting",
        }
    }
}

impl Cause {
    pub fn status(self) -> Status {
        match self {
            Self::Enforced => Status::Applied,
            Self::Unreadable
            | Self::UnknownSource
            | Self::Unverified
            | Self::BearerReused
            | Self::ForeignSubject
            | Self::Malformed => Status::Rejected,
            Self::Unmatchable | Self::NothingToUndo | Self::Recorded => Status::NoEffect,
            Self::KeysUnavailable | Self::UndoPending => Status::Waiting,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Enforced => "enforced",
            Self::Unreadable => "unreadable",
            Self::UnknownSource => "unknown_source",
            Self::Unverified => "unverified",
            Self::BearerReused => "bearer_reused",
            Self::ForeignSubject => "foreign_subject",
            Self::Malformed => "malformed",
            Self::Unmatchable => "unmatchable",
            Self::NothingToUndo => "nothing_to_undo",
            Self::Recorded => "recorded",
            Self::KeysUnavailable => "keys_unavailable",
            Self::UndoPending => "undo_pending",
        }
    }
}
