//! What admission needs to know of the streams that a connector manages.

use rescind_schemas::Claims;
use rescind_trust::Transmitter;

use crate::Problem;

/// What became of one SET.
#[derive(Clone, Copy)]
pub struct Admission<'a> {
    /// Whether it is about a subject, and not about the stream itself, or no SET at all.
    pub is_an_event: bool,
    /// Why it will not be enforced, if it will not.
    pub problem: Option<&'a Problem>,
}

/// Each method is also called for transmitters whose stream, if they have one, someone else manages.
pub trait ManagedStreams: Send + Sync {
    /// The critical subject members that the transmitter's metadata adds to the configured ones.
    fn critical_members(&self, transmitter: &Transmitter) -> Vec<String>;

    /// Whether a verification event may carry this `state`. It is asked once for each that comes.
    fn accepts_state(&self, transmitter: &Transmitter, state: &str) -> bool;

    /// The transmitter has announced a new status of its stream. The texts are its own.
    fn status_changed(&self, transmitter: &Transmitter, status: &str, reason: Option<&str>);

    /// Whether a stream of any kind is declared for it, and so [`Self::note`] is of any use.
    fn has_stream(&self, transmitter: &Transmitter) -> bool;

    /// What became of a SET that is known to come from the transmitter, however it was delivered.
    fn note(&self, transmitter: &Transmitter, admission: Admission<'_>);

    /// Whether we tell the transmitter which `Authorization` header to push with.
    fn sets_the_push_secret(&self, transmitter: &Transmitter) -> bool;

    /// A SET with these claims and the transmitter's signature was pushed without that header.
    fn pushed_with_another_secret(&self, transmitter: &Transmitter, claims: &Claims);
}
