//! The `state` of a verification request: when it was asked for, and by which deployment.
//!
//! It is `v1-NUMBER-CHECKSUM`, so that any replica can check it. It takes no secret: the event's
//! signature proves who answers, and the state only which request is answered. A MAC under a
//! credential would fail during its rotation, and put something to guess it by into the journal.
//!
//! The number is the time in milliseconds, followed by six digits that stand for the journal. They
//! are not a part of their own, since a replica of 39681ca would refuse any other form.

use rescind_schemas::{Digest, Millis};
use rescind_trust::Transmitter;

const SIX_DIGITS: i64 = 1_000_000;
/// No time is this large, and each time that has the six digits is larger.
const LEAST_WITH_DIGITS: i64 = 1_000_000_000_000_000;

/// Those who share a journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deployment(i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State {
    pub asked_at: Millis,
    /// `None` if whoever asked had no journal at hand.
    pub asked_by: Option<Deployment>,
}

impl Deployment {
    pub fn of_journal(identity: &str) -> Self {
        let [a, b, c, d, ..] = Digest::of(&[identity.as_bytes()]).0;
        Self(i64::from(u32::from_be_bytes([a, b, c, d])) % SIX_DIGITS)
    }
}

impl State {
    /// `None` unless some Rescind made `text` for this transmitter.
    pub fn parse(text: &str, transmitter: &Transmitter) -> Option<Self> {
        let (number, _checksum) = text.strip_prefix("v1-")?.split_once('-')?;
        let number = number.parse().ok()?;
        (with_checksum(number, transmitter) == text).then(|| Self::of_number(number))
    }

    pub fn text(self, transmitter: &Transmitter) -> String {
        with_checksum(self.number(), transmitter)
    }

    fn number(self) -> i64 {
        match self.asked_by {
            Some(Deployment(digits)) => self.asked_at.0 * SIX_DIGITS + digits,
            None => self.asked_at.0,
        }
    }

    fn of_number(number: i64) -> Self {
        if number < LEAST_WITH_DIGITS {
            return Self {
                asked_at: Millis(number),
                asked_by: None,
            };
        }
        Self {
            asked_at: Millis(number / SIX_DIGITS),
            asked_by: Some(Deployment(number % SIX_DIGITS)),
        }
    }
}

fn with_checksum(number: i64, transmitter: &Transmitter) -> String {
    let number = number.to_string();
    let parts = [&number, &transmitter.name, transmitter.iss.as_str()];
    format!("v1-{number}-{}", Digest::of(&parts.map(str::as_bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_gives_its_time_and_its_deployment_back() {
        for asked_by in [
            None,
            Some(Deployment(0)),
            Some(Deployment::of_journal("kafka")),
        ] {
            let state = State {
                asked_at: Millis(1_800_000_000_123),
                asked_by,
            };
            assert_eq!(State::of_number(state.number()), state);
        }
    }
}
