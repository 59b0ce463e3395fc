//! Orders and receipts, as the operators' API and its command line exchange them.

use rescind_schemas::{Cause, Kind, MessageId, Reaction, Status, Target};
use serde::{Deserialize, Serialize};

/// An order as a caller writes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Draft {
    pub action: Action,
    pub reason: String,
    pub operator: Option<String>,
    pub kind: Option<Kind>,
    pub id: Option<String>,
    /// Takes `id` letter for letter, for the rare one that looks like a mistake and is none.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exact: bool,
    /// Its name in the configuration, or its `iss`.
    pub issuer: Option<String>,
    pub reaction: Option<Reaction>,
    pub message: Option<MessageId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Revoke,
    Release,
    Undo,
}

/// An order as it is stored, and what is known to have become of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub action: Action,
    /// For a whole token, it has the token's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<Target>,
    /// The names of the issuers whose tokens the target can match.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub issuers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reaction: Option<Reaction>,
    /// What an undo takes back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<MessageId>,
    /// Why the target may not be the one that was meant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Absent in a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<MessageId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
}

/// The answer to a batch of which none is stored.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rejection {
    pub error: String,
    pub error_description: String,
    pub problems: Vec<BadOrder>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BadOrder {
    pub index: usize,
    pub description: String,
}
