//! The rules for `[streams.NAME]` that no other part of Rescind shares.

/// A rule that a key breaks.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BrokenRule {
    #[error("{0:?} is no known event; name any other by its URI")]
    UnknownEvent(String),
    #[error("names both a transmitter and a client")]
    TwoSenders,
    #[error("clients.{0} may not signal")]
    MayNotSignal(String),
    #[error("with a poll_url or a topic, there is nothing to manage")]
    Unmanaged,
    #[error("there is no such section")]
    Undeclared,
}
