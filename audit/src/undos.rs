//! Which messages operators have taken back.

use std::collections::{BTreeMap, BTreeSet};

use rescind_schemas::{Command, MessageId, Millis, Outcome, Seconds, Source, Status};

/// It grows with the number of undos, which people make by hand.
#[derive(Default)]
pub(crate) struct Undos {
    /// For each message: its undos, with when each arrived.
    applied: BTreeMap<MessageId, BTreeSet<(Millis, MessageId)>>,
    /// For each message: its undos that still wait, or that found nothing to take back.
    attempted: BTreeMap<MessageId, BTreeSet<MessageId>>,
}

impl Undos {
    pub fn note(&mut self, outcome: &Outcome) {
        let Some(target) = undoes(outcome).filter(|_| outcome.status != Status::Rejected) else {
            return;
        };
        if outcome.status == Status::Applied {
            self.applied
                .entry(target)
                .or_default()
                .insert((outcome.logged_at(), outcome.message));
        }
        self.attempted
            .entry(target)
            .or_default()
            .insert(outcome.message);
    }

    pub fn note_command(&mut self, command: &Command) {
        if let Some(target) = command.undoes {
            self.applied
                .entry(target)
                .or_default()
                .insert((command.arrived_at, command.message));
        }
    }

    /// The undo that voids the copy of `message` logged in that second, unless it was itself undone.
    pub fn of(&self, message: MessageId, logged: Seconds) -> Option<MessageId> {
        // Strictly later for an undo's own undo, which also ends the recursion whatever the log says.
        self.standing(
            message,
            logged.millis() - std::time::Duration::from_millis(1),
        )
    }

    /// Whether an operator wants it without effect, even if it has had none so far.
    pub fn disown(&self, message: MessageId) -> bool {
        self.attempted
            .get(&message)
            .into_iter()
            .flatten()
            .any(|undo| self.of(*undo, Seconds(0)).is_none())
    }

    fn standing(&self, message: MessageId, after: Millis) -> Option<MessageId> {
        let mut later = self
            .applied
            .get(&message)?
            .iter()
            .filter(|(time, _)| *time > after);
        later
            .find(|(time, undo)| self.standing(*undo, *time).is_none())
            .map(|(_, undo)| *undo)
    }
}

/// The message that an operator's undo names.
pub(crate) fn undoes(outcome: &Outcome) -> Option<MessageId> {
    let event = outcome
        .events
        .first()
        .filter(|it| it.name == "undo" && matches!(outcome.source, Some(Source::Client(_))))?;
    event.members.get("undoes")?.as_str()?.parse().ok()
}
