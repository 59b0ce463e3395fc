//! Sends messages through the processor again. Their events keep their times.

use std::io;

use rescind_journal::{Draft, Scan};
use rescind_processor::{UsedBearers, process};
use rescind_schemas::{Body, Cause, MessageId, Millis, Received, Status, Topic};
use rescind_trust::Parties;
use serde::Serialize;

use crate::{
    Change, Error, Filter, History,
    compare::{described, fetch_keys, is_selected, with_its_key},
    ledger::Ledger,
    undos::undoes,
};

const BATCH: usize = 100;
/// These stand for the time in ticking off a message as a whole: it is dealt with, or a copy of it has failed.
const DONE: Millis = Millis(0);
const FAILED: Millis = Millis(-1);

/// What became of the selected messages. Each counts once, however often it came.
#[derive(Debug, Default, Serialize)]
pub struct Resent {
    /// Those that were sent, or would be.
    pub messages: u64,
    /// Those that today's configuration would not apply either.
    pub still_failing: u64,
    /// Those that are never sent again: undos, what was undone, and uses of a spent bearer.
    pub withheld: u64,
}

/// What one copy of a message comes to.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Withheld,
    Fails,
    Applies,
}

impl History<'_> {
    /// Appends the selected messages that would be applied today, and reports each.
    /// The filter applies to the outcome that went furthest. Without `send`, nothing is written.
    pub async fn resend(
        &self,
        filter: &Filter,
        parties: &Parties,
        send: bool,
        mut report: impl FnMut(Change) -> io::Result<()>,
    ) -> Result<Resent, Error> {
        let processed = self.processed().await?;
        let (ledger, mut undos) = self.outcomes(filter.window.start(), Some).await?;
        // What the processor has yet to reach counts too: an undo, or an earlier run's copy.
        self.messages_from(processed, |message| {
            if matches!(message.body, Body::Order(_)) {
                undos.note(&process(&message, parties, &mut UsedBearers::default()));
            }
            if message.resent_at.is_some()
                && ledger.delivery(message.id, message.logged_at())?.is_none()
            {
                ledger.tick(message.id, DONE)?;
            }
            Ok(())
        })
        .await?;
        fetch_keys(parties).await;

        let mut resent = Resent::default();
        let mut batch = Vec::new();
        let scan = Scan::topics(self.journal, &[Topic::Received], filter.window.start()).await?;
        self.drain(scan, async |entry| {
            let Ok(message) = entry.parse::<Received>() else {
                return Ok(());
            };
            if !filter.window.contains(message.arrived_at) {
                return Ok(());
            }
            let Some(then) = ledger.best(message.id)? else {
                return Ok(());
            };
            if then.status == Status::Waiting
                || !filter.admits(then.status.name(), Some(then.cause.name()))
            {
                return Ok(());
            }
            let message = with_its_key(message, Some(&then));
            let today = process(&message, parties, &mut UsedBearers::default());
            if !is_selected(filter, &then, &today) {
                return Ok(());
            }
            let is_withheld = then.cause == Cause::BearerReused
                || undoes(&today).is_some()
                || undos.disown(message.id);
            let fate = if is_withheld {
                Fate::Withheld
            } else if today.status == Status::Applied {
                Fate::Applies
            } else {
                Fate::Fails
            };
            if resent.count(&ledger, message.id, fate)? {
                if send {
                    // It is sent again so that today's configuration applies.
                    let sender = parties.sender(&message.source);
                    batch.push(Received {
                        scope: sender.map(|sender| sender.scope.clone()),
                        ..with_its_key(message, Some(&today))
                    });
                }
                report(Change {
                    then: described(then),
                    today: described(today),
                })?;
            }
            if batch.len() >= BATCH {
                self.append(&mut batch).await?;
            }
            Ok(())
        })
        .await?;
        self.append(&mut batch).await?;
        Ok(resent)
    }

    /// Dated only now, since an undo counts on a message being in the journal soon after its date.
    async fn append(&self, batch: &mut Vec<Received>) -> Result<(), Error> {
        let resent_at = Some(Millis::now());
        let draft = |message| {
            Draft::received(&Received {
                resent_at,
                ..message
            })
        };
        if !batch.is_empty() {
            self.journal
                .append(batch.drain(..).map(draft).collect())
                .await?;
        }
        Ok(())
    }
}

impl Resent {
    /// Counts each message once, and says whether to send this copy.
    ///
    /// Copies are read in no order, and only some may have their key, so one that fails leaves the others their turn.
    fn count(&mut self, ledger: &Ledger, message: MessageId, fate: Fate) -> Result<bool, Error> {
        if ledger.is_ticked(message, DONE)? {
            return Ok(false);
        }
        if fate == Fate::Fails {
            self.still_failing += u64::from(ledger.tick(message, FAILED)?);
            return Ok(false);
        }
        ledger.tick(message, DONE)?;
        self.still_failing -= u64::from(ledger.is_ticked(message, FAILED)?);
        self.withheld += u64::from(fate == Fate::Withheld);
        self.messages += u64::from(fate == Fate::Applies);
        Ok(fate == Fate::Applies)
    }
}

#[cfg(test)]
mod tests {
    use super::{Fate::*, *};

    #[test]
    fn a_message_is_sent_once_if_any_copy_applies_in_whatever_order() {
        for (copies, expected) in [
            ([Fails, Fails, Applies], (1, 0, 0)),
            ([Applies, Fails, Applies], (1, 0, 0)),
            ([Fails; 3], (0, 1, 0)),
            ([Withheld; 3], (0, 0, 1)),
        ] {
            let ledger = Ledger::new().unwrap();
            let message = MessageId::random();
            let mut resent = Resent::default();
            let sent = copies
                .into_iter()
                .filter(|fate| resent.count(&ledger, message, *fate).unwrap())
                .count();
            assert_eq!(
                (resent.messages, resent.still_failing, resent.withheld),
                expected
            );
            assert_eq!(sent as u64, resent.messages);
        }
    }
}
