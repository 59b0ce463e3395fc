//! What can go wrong with a call to the journal.

use std::fmt::Display;

/// Why a call to the journal failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// It cannot be reached or written just now, for this reason. Trying again may help.
    #[error("the journal is unavailable: {0}")]
    Unavailable(String),
    /// The queue of appends is full, so the caller should slow down.
    #[error("the journal has more waiting than it can take")]
    Busy,
    /// A value is past [`MAX_VALUE`](crate::MAX_VALUE), or past what its topic takes.
    #[error("the record is larger than the journal allows")]
    TooLarge,
    /// Retention has taken the offset, or the topic was cut short or made anew.
    #[error("an offset to read is no longer, or not yet, in the journal")]
    OutOfRange,
    /// This client may not read the topic, or one of the topics, that it names.
    #[error("Kafka's ACLs deny reading the topic {0}")]
    Denied(String),
    /// This client may not use the consumer group that it names.
    #[error("Kafka's ACLs deny the consumer group {0}")]
    GroupDenied(String),
    /// The set-up is wrong, and trying again will not help. It says how to mend it.
    #[error("{0}")]
    Unsafe(String),
}

impl Error {
    /// What an operator can do about it.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Denied(_) => "grant Read on that topic to the role that reads it",
            Self::GroupDenied(_) => "grant Read on that group to the role that runs it",
            _ => "check that the journal is up, and that this topic is there",
        }
    }

    pub(crate) fn unavailable(cause: impl Display) -> Self {
        Self::Unavailable(cause.to_string())
    }
}
