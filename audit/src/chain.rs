//! The messages that concern one token, each once, in whatever order their copies are read.

use std::{cmp::Reverse, collections::BTreeMap};

use rescind_schemas::{Cause, Command, MessageId, Millis, Outcome, Status, Topic};

use crate::{
    Error, History, Question,
    compare::says_the_same,
    ledger::{Delivery, origin_of},
};

/// Each message's first delivery that went furthest, with the commands of all of them that concern the token.
pub(crate) type Chain = BTreeMap<MessageId, Delivery>;

impl History<'_> {
    pub(crate) async fn chain(&self, question: &Question) -> Result<Chain, Error> {
        let mut chain = Chain::new();
        self.read(&[Topic::Outcomes], None, |entry| {
            if let Ok(mut outcome) = entry.parse::<Outcome>()
                && outcome.logged_at() <= question.at
            {
                outcome
                    .commands
                    .retain(|command| question.concerns(command));
                if !outcome.commands.is_empty() || question.was_missed_by(&outcome) {
                    let processed_at = origin_of(&outcome, entry).time;
                    add(&mut chain, outcome, processed_at);
                }
            }
            Ok(())
        })
        .await?;
        // Holds outlive their outcomes, and an outcome that is too large does not repeat its commands.
        self.read(&Topic::PROJECTED, None, |entry| {
            if let Ok(command) = entry.parse::<Command>()
                && command.arrived_at <= question.at
                && question.concerns(&command)
            {
                let detail = Some("only its effect is kept".into());
                let mut stand_in = Outcome::anonymous(
                    command.message,
                    command.arrived_at,
                    Cause::Enforced,
                    detail,
                );
                stand_in.commands = vec![command];
                add(&mut chain, stand_in, entry.time);
            }
            Ok(())
        })
        .await?;
        Ok(chain)
    }
}

fn add(chain: &mut Chain, mut outcome: Outcome, processed_at: Millis) {
    let commands = std::mem::take(&mut outcome.commands);
    let processed_at = Some(processed_at);
    let known = chain.entry(outcome.message).or_insert_with(|| Delivery {
        outcome: outcome.clone(),
        processed_at,
    });
    // One without a source only stands in for an outcome that is gone.
    let rank = |copy: &Outcome| (copy.status == Status::Applied, copy.source.is_some());
    if rank(&outcome) > rank(&known.outcome) {
        known.processed_at = processed_at;
    } else if rank(&outcome) == rank(&known.outcome) {
        // A repeat in another partition may have been processed first, and took effect then.
        known.processed_at = known.processed_at.min(processed_at);
    }
    let preference = |copy: &Outcome| (rank(copy), Reverse(copy.logged_at()));
    if preference(&outcome) > preference(&known.outcome) {
        known.outcome = Outcome {
            commands: std::mem::take(&mut known.outcome.commands),
            ..outcome
        };
    }
    for command in commands {
        // A repeat matters only where an undo lies between the copies, and the latest covers that.
        let mut copies = known.outcome.commands.iter_mut();
        match copies.find(|copy| says_the_same(copy, &command)) {
            Some(copy) if copy.arrived_at < command.arrived_at => *copy = command,
            Some(_) => {}
            None => known.outcome.commands.push(command),
        }
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::Source;

    use super::*;

    #[test]
    fn a_message_is_dated_by_its_first_applied_copy_in_whatever_order() {
        let id = MessageId::random();
        let copy = |arrived_at, cause, processed_at| {
            let source = Some(Source::Transmitter("idp".into()));
            (
                Outcome {
                    source,
                    ..Outcome::anonymous(id, Millis(arrived_at), cause, None)
                },
                Millis(processed_at),
            )
        };
        let stand_in = (
            Outcome::anonymous(id, Millis(5), Cause::Enforced, None),
            Millis(6),
        );
        let mut copies = [
            copy(1, Cause::Unmatchable, 2),
            copy(10, Cause::Enforced, 40),
            copy(20, Cause::Enforced, 30),
            stand_in,
        ];
        for _ in 0..copies.len() {
            copies.rotate_left(1);
            let mut chain = Chain::new();
            for (outcome, processed_at) in copies.clone() {
                add(&mut chain, outcome, processed_at);
            }
            assert_eq!(
                (chain[&id].outcome.arrived_at, chain[&id].processed_at),
                (Millis(10), Some(Millis(30)))
            );
        }
    }
}
