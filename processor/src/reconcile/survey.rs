//! Reads entries into a tally: what each of them needs the journal to have, and what it is itself.
//!
//! Everything is matched by content, since a mirror or an import gives entries other offsets.

use std::sync::Arc;

use rescind_journal::{Entry, Positions};
use rescind_schemas::{
    Backlog, Cause, Command, Digest, MessageId, Millis, Outcome, Received, Seconds, Status, Topic,
};
use rescind_trust::Parties;
use rusqlite::Result;

use super::tally::{Fingerprint, Need, Tally, Want};
use crate::facts::prolonged;

/// One reading of the journal.
pub(super) struct Survey {
    pub tally: Tally,
    pub parties: Arc<Parties>,
    pub now: Seconds,
    /// The messages that need an outcome: those below these offsets, and appended after this time.
    pub below: Positions,
    pub outcomes_whole_since: Millis,
    /// How many messages lie below `below`, and when the last of them was appended.
    pub messages: u64,
    pub latest_message: Millis,
    pub oldest_hold: Option<Millis>,
    /// The deliveries whose outcome says that they waited, or does not list their commands.
    pub waited: Vec<Delivery>,
    pub abridged: Vec<Delivery>,
}

/// One copy of a message. An unreadable one has no time of its own.
#[derive(Clone, Copy, Hash)]
pub(super) struct Delivery {
    message: MessageId,
    pub logged_at: Option<Millis>,
}

/// A command that the journal should have.
pub(super) struct Expected {
    pub need: Need,
    pub print: Fingerprint,
    pub command: Command,
}

impl Survey {
    pub fn read(&mut self, entries: &[Entry]) -> Result<()> {
        for entry in entries {
            match entry.lane.topic {
                Topic::Received => self.read_message(entry)?,
                Topic::Outcomes => self.read_outcome(entry)?,
                _ => self.read_command(entry)?,
            }
        }
        Ok(())
    }

    /// A message that is parked needs no outcome yet.
    pub fn read_backlog(&self, backlog: &Backlog) -> Result<()> {
        for parked in backlog.parked().values() {
            self.tally.find(self.outcome_of(Delivery {
                message: parked.message,
                logged_at: Some(parked.since),
            }))?;
        }
        Ok(())
    }

    pub fn outcome_of(&self, delivery: Delivery) -> Fingerprint {
        self.tally.fingerprint(("outcome", delivery))
    }

    pub fn message_of(&self, delivery: Delivery) -> Fingerprint {
        self.tally.fingerprint(("message", delivery))
    }

    /// The commands that still matter among those that an outcome or a command stands for.
    pub fn expected_from(&self, entry: &Entry) -> Vec<Expected> {
        let mut commands = Vec::new();
        if entry.lane.topic == Topic::Outcomes {
            if let Ok(outcome) = entry.parse::<Outcome>() {
                commands = outcome.commands;
            }
        } else if let Ok(command) = entry.parse::<Command>() {
            commands.push(command);
        }
        self.expected(commands)
    }

    /// Each command, after its longer copy if it needs one.
    fn expected(&self, commands: Vec<Command>) -> Vec<Expected> {
        let mut expected = Vec::new();
        for command in commands {
            if let Some(longer) = prolonged(&command, &self.parties) {
                expected.extend(self.unless_expired(Need::LongerCommand, longer));
            }
            let need = match command.topic() {
                Topic::Holds => Need::Hold,
                _ => Need::Command,
            };
            expected.extend(self.unless_expired(need, command));
        }
        expected
    }

    /// An undo's command never expires.
    fn unless_expired(&self, need: Need, command: Command) -> Option<Expected> {
        let is_live = command.fields.iter().any(|field| field.is_live(self.now));
        if command.epoch.is_none() && !is_live {
            return None;
        }
        Some(Expected {
            need,
            print: self.content_of(&command),
            command,
        })
    }

    fn content_of(&self, command: &Command) -> Fingerprint {
        self.tally.fingerprint(serde_json::to_vec(command).ok())
    }

    fn read_message(&mut self, entry: &Entry) -> Result<()> {
        let delivery = Delivery::of(entry);
        self.tally.find(self.message_of(delivery))?;
        let is_below = self
            .below
            .get(&entry.lane)
            .is_some_and(|below| entry.offset < *below);
        if !is_below {
            return Ok(());
        }
        self.messages += 1;
        self.latest_message = self.latest_message.max(entry.time);
        // Retention may have taken the outcome of an older one, which must not be processed twice.
        if delivery.logged_at.unwrap_or(entry.time) < self.outcomes_whole_since {
            return Ok(());
        }
        self.want(Need::Outcome, self.outcome_of(delivery), entry)
    }

    fn read_outcome(&mut self, entry: &Entry) -> Result<()> {
        let Ok(outcome) = entry.parse::<Outcome>() else {
            return Ok(());
        };
        let is_readable = outcome.cause != Cause::Unreadable;
        let delivery = Delivery {
            message: outcome.message,
            logged_at: is_readable.then(|| outcome.logged_at()),
        };
        if outcome.status == Status::Waiting && is_readable {
            self.waited.push(delivery);
        } else {
            self.tally.find(self.outcome_of(delivery))?;
        }
        if outcome.cause == Cause::Enforced && outcome.commands.is_empty() {
            self.abridged.push(delivery);
        }
        let its_message = Want {
            print: self.message_of(delivery),
            lane: entry.lane,
            place: outcome.logged_at().0,
        };
        self.tally.want(Need::Message, its_message)?;
        for Expected { need, print, .. } in self.expected(outcome.commands) {
            self.want(need, print, entry)?;
        }
        Ok(())
    }

    fn read_command(&mut self, entry: &Entry) -> Result<()> {
        let Ok(command) = entry.parse::<Command>() else {
            return Ok(());
        };
        if entry.lane.topic == Topic::Holds {
            let oldest = self.oldest_hold.unwrap_or(command.arrived_at);
            self.oldest_hold = Some(oldest.min(command.arrived_at));
        }
        self.tally.find(self.content_of(&command))?;
        if let Some(longer) = prolonged(&command, &self.parties) {
            for Expected { print, .. } in self.expected(vec![longer]) {
                self.want(Need::LongerCommand, print, entry)?;
            }
        }
        Ok(())
    }

    fn want(&self, need: Need, print: Fingerprint, entry: &Entry) -> Result<()> {
        let want = Want {
            print,
            lane: entry.lane,
            place: entry.offset,
        };
        self.tally.want(need, want)
    }
}

impl Delivery {
    pub fn of(entry: &Entry) -> Self {
        match entry.parse::<Received>() {
            Ok(message) => Self {
                message: message.id,
                logged_at: Some(message.logged_at()),
            },
            Err(_) => Self {
                message: Digest::of(&[&entry.value]),
                logged_at: None,
            },
        }
    }
}
