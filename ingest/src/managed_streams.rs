//! What admission needs to know of the streams that a connector manages.

use rescind_trust::Transmitter;

/// Each method is also called for transmitters whose stream, if they have one, someone else manages.
pub trait ManagedStreams: Send + Sync {
    /// The critical subject members that the transmitter's metadata adds to the configured ones.
    fn critical_members(&self, transmitter: &Transmitter) -> Vec<String>;

    /// Whether a verification event may carry this `state`.
    fn accepts_state(&self, transmitter: &Transmitter, state: &str) -> bool;

    /// The transmitter has announced a new status of its stream. The texts are its own.
    fn status_changed(&self, transmitter: &Transmitter, status: &str, reason: Option<&str>);
}
