//! Which messages operators have taken back.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rescind_schemas::{Command, MessageId, Millis, Outcome, Seconds, Source, Status};

/// It grows with the number of undos, which people make by hand.
#[derive(Default)]
pub(crate) struct Undos {
    /// For each message: its undos that have had an effect.
    applied: BTreeMap<MessageId, BTreeSet<Undo>>,
    /// For each message: its undos that still wait, or that found nothing to take back.
    attempted: BTreeMap<MessageId, BTreeSet<MessageId>>,
}

/// Ordered by arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Undo {
    arrived_at: Millis,
    id: MessageId,
}

impl Undos {
    pub fn note(&mut self, outcome: &Outcome) {
        let Some(target) = undoes(outcome).filter(|_| outcome.status != Status::Rejected) else {
            return;
        };
        if outcome.status == Status::Applied {
            self.applied.entry(target).or_default().insert(Undo {
                arrived_at: outcome.logged_at(),
                id: outcome.message,
            });
        }
        self.attempted
            .entry(target)
            .or_default()
            .insert(outcome.message);
    }

    pub fn note_command(&mut self, command: &Command) {
        if let Some(target) = command.undoes {
            self.applied.entry(target).or_default().insert(Undo {
                arrived_at: command.arrived_at,
                id: command.message,
            });
        }
    }

    /// The undo that voids the copy of `message` logged in that second, unless it was itself undone.
    pub fn of(&self, message: MessageId, logged: Seconds) -> Option<MessageId> {
        self.in_force(message, logged.millis() - Duration::from_millis(1))
    }

    /// Whether an operator wants it without effect, even if it has had none so far.
    pub fn disown(&self, message: MessageId) -> bool {
        let Some(attempts) = self.attempted.get(&message) else {
            return false;
        };
        attempts
            .iter()
            .any(|undo| self.of(*undo, Seconds(0)).is_none())
    }

    /// The first undo of `message` that is later than `after`, and is not itself undone. Each step
    /// is strictly later, which ends the recursion whatever the log says.
    fn in_force(&self, message: MessageId, after: Millis) -> Option<MessageId> {
        for undo in self.applied.get(&message)? {
            if undo.arrived_at > after && self.in_force(undo.id, undo.arrived_at).is_none() {
                return Some(undo.id);
            }
        }
        None
    }
}

/// The message that an operator's undo names.
pub(crate) fn undoes(outcome: &Outcome) -> Option<MessageId> {
    let event = outcome.events.first()?;
    // A transmitter could call its event anything.
    if event.name != "undo" || !matches!(outcome.source, Some(Source::Client(_))) {
        return None;
    }
    event.members.get("undoes")?.as_str()?.parse().ok()
}
