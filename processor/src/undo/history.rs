//! One anchor's commands, and what is left of them after some undos.
//!
//! Jane's sessions are ended by `a`, arriving at second 10, and she is disabled by mistake by `b`
//! at 20. Undoing `b` takes epoch 21, which voids both, and restates `a` as having arrived at 21.
//! Undoing that undo takes epoch 22, and restates both. Each rewrite starts from the commands as
//! they were first written, never from an earlier restatement.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    time::Duration,
};

use rescind_schemas::{Command, Field, MessageId, Millis, Record, Seconds};

use crate::arrival::MAX_CLOCK_LAG;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct History {
    /// By the message that caused them. One that was delivered twice has two copies of each.
    commands: HashMap<MessageId, Vec<Command>>,
    /// The undos among them, by their own ids.
    acts: HashMap<MessageId, Act>,
    epoch: Seconds,
}

/// One undo on this anchor.
#[derive(Clone, Copy)]
pub(super) struct Act {
    pub undo: MessageId,
    pub mistake: MessageId,
    pub ordered_at: Millis,
    pub epoch: Seconds,
}

impl History {
    pub fn add(&mut self, command: Command) {
        if let (Some(epoch), Some(mistake)) = (command.epoch, command.undoes) {
            self.epoch = self.epoch.max(epoch);
            let act = self.acts.entry(command.message).or_insert(Act {
                undo: command.message,
                mistake,
                ordered_at: command.arrived_at,
                epoch,
            });
            // An earlier release ran an undo twice under two epochs.
            act.epoch = act.epoch.max(epoch);
        }
        self.commands
            .entry(command.message)
            .or_default()
            .push(command);
    }

    /// The epoch under which an undo has been made already.
    pub fn epoch_of(&self, undo: MessageId) -> Option<Seconds> {
        self.acts.get(&undo).map(|act| act.epoch)
    }

    /// The lowest new epoch that voids a mistake, unless the journal had none of it before the order.
    pub fn epoch_to_void(&self, mistake: MessageId, ordered_at: Millis) -> Option<Seconds> {
        let cut_off = self.cut_off(mistake, ordered_at);
        let mut latest = None;
        for command in self.commands.get(&mistake)? {
            if command.arrived_at <= cut_off {
                let arrivals = command.fields.iter().map(|field| field.arrived);
                latest = latest.max(arrivals.chain([self.epoch]).max());
            }
        }
        Some(latest? + SECOND)
    }

    /// `epoch`, with the fields that it voids but that still count after `new_acts`.
    pub fn rewritten(&self, epoch: Seconds, new_acts: &[Act]) -> Record {
        let in_force = self.acts_in_force(epoch, new_acts);
        let mut restated = Vec::new();
        for (message, commands) in &self.commands {
            let acts = in_force.get(message).map_or(&[][..], Vec::as_slice);
            for command in commands.iter().filter(|command| command.epoch.is_none()) {
                for field in &command.fields {
                    let is_undone = acts.iter().any(|act| {
                        field.arrived < act.epoch
                            && command.arrived_at <= self.cut_off(*message, act.ordered_at)
                    });
                    if field.arrived < epoch && !is_undone {
                        restated.push(Field {
                            arrived: epoch,
                            ..field.clone()
                        });
                    }
                }
            }
        }
        Record::new(epoch, restated)
    }

    /// The undos up to `epoch` that are not themselves undone, by their mistakes.
    fn acts_in_force(&self, epoch: Seconds, new_acts: &[Act]) -> HashMap<MessageId, Vec<Act>> {
        let earlier = self.acts.values().filter(|act| act.epoch <= epoch);
        let mut acts = Vec::from_iter(earlier.chain(new_acts).copied());
        // The latest first: nothing can have undone that one.
        acts.sort_by_key(|act| Reverse((act.epoch, act.ordered_at)));
        let mut in_force = HashMap::<_, Vec<Act>>::new();
        let mut undone = HashSet::new();
        for act in acts {
            if !undone.contains(&act.undo) {
                undone.insert(act.mistake);
                in_force.entry(act.mistake).or_default().push(act);
            }
        }
        in_force
    }

    /// An order takes back the copies of its mistake that entered the journal until this time. The
    /// first copy is among them even if the order came through an ingest whose clock is behind.
    fn cut_off(&self, mistake: MessageId, ordered_at: Millis) -> Millis {
        let copies = self.commands.get(&mistake).into_iter().flatten();
        match copies.map(|command| command.arrived_at).min() {
            Some(first) if first <= ordered_at + MAX_CLOCK_LAG => ordered_at.max(first),
            _ => ordered_at,
        }
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Anchor, Digest, Fact, Issuer, Kind, Only, V1};

    use super::*;

    /// A history, and the blocklist entry that its commands merge into.
    #[derive(Default)]
    struct Scene {
        history: History,
        merged: Record,
    }

    fn id(name: &str) -> MessageId {
        Digest::of(&[name.as_bytes()])
    }

    impl Scene {
        fn write(&mut self, name: &str, at: i64, record: &Record, undoes: Option<&str>) {
            self.merged = record.clone().merge(&self.merged);
            self.history.add(Command {
                v: V1,
                message: id(name),
                arrived_at: Seconds(at).millis(),
                anchor: Anchor::new(&Issuer::new("i"), Kind::User, "u"),
                fields: record.fields().to_vec(),
                epoch: undoes.map(|_| record.epoch()),
                undoes: undoes.map(id),
            });
        }

        fn end_sessions(&mut self, name: &str, at: i64) {
            let field = Field {
                fact: Fact::End,
                only: Only::new(),
                at: Seconds(at),
                until: None,
                arrived: Seconds(at),
            };
            self.write(name, at, &Record::new(Seconds(0), vec![field]), None);
        }

        /// Returns when the sessions count as ended afterwards.
        fn undo(&mut self, name: &str, mistake: &str, at: i64) -> Option<i64> {
            let ordered_at = Seconds(at).millis();
            let fresh = || self.history.epoch_to_void(id(mistake), ordered_at);
            if let Some(epoch) = self.history.epoch_of(id(name)).or_else(fresh) {
                let act = Act {
                    undo: id(name),
                    mistake: id(mistake),
                    ordered_at,
                    epoch,
                };
                self.write(
                    name,
                    at,
                    &self.history.rewritten(epoch, &[act]),
                    Some(mistake),
                );
            }
            self.merged.fields().iter().map(|field| field.at.0).max()
        }
    }

    #[test]
    fn each_undo_takes_back_one_message_and_can_be_undone() {
        let mut scene = Scene::default();
        for (name, at) in [("a", 10), ("b", 20), ("c", 30)] {
            scene.end_sessions(name, at);
        }
        assert_eq!(scene.undo("undo b", "b", 40), Some(30));
        assert_eq!(scene.undo("undo c", "c", 41), Some(10));
        assert_eq!(scene.undo("redo b", "undo b", 42), Some(20));
        assert_eq!(scene.undo("undo a", "a", 43), Some(20));
        assert_eq!(scene.undo("undo b again", "b", 44), None);
    }

    #[test]
    fn a_copy_that_came_after_its_undo_survives_that_and_any_other() {
        let mut scene = Scene::default();
        scene.end_sessions("a", 10);
        assert_eq!(scene.undo("undo a", "a", 15), None);
        scene.end_sessions("a", 20);
        scene.end_sessions("b", 30);
        assert_eq!(scene.undo("undo b", "b", 35), Some(20));
        assert_eq!(scene.undo("undo a", "a", 15), Some(20));
    }

    #[test]
    fn a_copy_that_came_between_the_order_and_its_running_survives() {
        let mut scene = Scene::default();
        scene.end_sessions("a", 10);
        scene.end_sessions("a", 20);
        assert_eq!(scene.undo("undo a", "a", 15), Some(20));
    }

    #[test]
    fn an_order_by_a_slow_clock_finds_its_mistake_but_not_one_of_much_later() {
        let mut scene = Scene::default();
        scene.end_sessions("a", 1000);
        assert_eq!(scene.undo("long before", "a", 100), Some(1000));
        assert_eq!(scene.undo("by a slow clock", "a", 970), None);
    }
}
