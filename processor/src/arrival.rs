//! When a message counts as having arrived, which decides whether an undo voids it.

use std::time::Duration;

use rescind_schemas::{LEEWAY, Millis, Received, Seconds};

/// Ingest acknowledges nothing later than 5 s after its arrival. The rest allows for its clock.
pub(crate) const IN_FLIGHT: Duration = Duration::from_secs(7);
/// An entry that is younger than its message by more was copied later, as by a mirror.
pub(crate) const MAX_CLOCK_LAG: Duration = Duration::from_secs(600);

/// A message's place in time, as the processor judges it.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    /// It goes into each of the message's fields, where an undo compares it with its epoch.
    pub counted: Seconds,
    /// How far its ingest's clock was behind the journal's.
    pub clock_lag: Duration,
}

impl Arrival {
    /// By the message's own date, where the journal's is not at hand.
    pub fn as_logged(message: &Received) -> Self {
        Self {
            counted: message.logged_at().seconds(),
            clock_lag: Duration::ZERO,
        }
    }

    /// Ingests' clocks differ, and an undo orders messages by their arrival. The journal has one clock.
    pub fn by_the_journals_clock(message: &Received, appended: Millis, now: Millis) -> Self {
        // The embedded journal's times never fall, so after its clock has run ahead they stay ahead.
        let appended = if appended > now + LEEWAY {
            now
        } else {
            appended
        };
        let gap = appended.since(message.logged_at());
        let is_lagging = message.resent_at.is_none() && gap > IN_FLIGHT && gap <= MAX_CLOCK_LAG;
        Self {
            counted: appended.seconds(),
            clock_lag: if is_lagging { gap } else { Duration::ZERO },
        }
    }

    /// For a message that is processed out of turn. An undo that was made meanwhile has not seen
    /// it, and must not void it.
    pub fn late(now: Millis) -> Self {
        Self {
            counted: now.seconds(),
            clock_lag: Duration::ZERO,
        }
    }
}
