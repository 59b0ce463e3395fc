//! One thing that an action is owed, and the ways in which it can end undelivered.

use rescind_journal::Unreadable;
use rescind_schemas::{Digest, MessageId, Notice, Withheld};

use crate::Fault;

pub(crate) struct Delivery {
    /// Repeats of one message share it.
    pub id: Digest,
    pub message: MessageId,
    pub content: Content,
}

pub(crate) enum Content {
    /// To be tried.
    Fresh(Notice),
    /// Its message was sent again by a replay.
    Replayed(Notice),
    /// The outcome does not say whom it concerns.
    Unknown(Undelivered),
}

/// Why a delivery becomes a dead letter.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Undelivered {
    #[error(transparent)]
    Withheld(Withheld),
    #[error(transparent)]
    Unreadable(Unreadable),
    #[error("its outcome is abridged, and names no subject")]
    Abridged,
    #[error(transparent)]
    Failed(Fault),
}
