//! What today's configuration would make of the messages in the log.

use std::io;

use futures_util::future::join_all;
use rescind_processor::{UsedBearers, process};
use rescind_schemas::{Body, Cause, Command, Field, Outcome, Received, Status, Topic};
use rescind_trust::Parties;
use serde::Serialize;

use crate::{Entry, Error, Filter, History, ledger::Delivery, undos::undoes};

/// How many messages today's configuration treats as the one of their time did.
#[derive(Debug, Default, Serialize)]
pub struct Compared {
    /// The messages that come to the same cause and commands.
    pub same: u64,
    /// The messages that do not. Each has been reported.
    pub different: u64,
    /// The messages that were never verified, and whose key cannot be had now either.
    pub unverifiable: u64,
}

/// One message under two configurations.
#[derive(Debug, Serialize)]
pub struct Change {
    /// What the log says became of it.
    pub then: Entry,
    /// What would become of it now.
    pub today: Entry,
}

impl History<'_> {
    /// Processes the selected messages again without writing, and reports those that differ.
    /// Each message counts once, however often it came. Undos are left out: they depend on the log alone.
    pub async fn compare(
        &self,
        filter: &Filter,
        parties: &Parties,
        mut report: impl FnMut(Change) -> io::Result<()>,
    ) -> Result<Compared, Error> {
        let keep = |outcome: Outcome| {
            filter
                .window
                .contains(outcome.arrived_at)
                .then_some(outcome)
        };
        let (ledger, _) = self.outcomes(filter.window.start(), keep).await?;
        fetch_keys(parties).await;
        let mut compared = Compared::default();
        let mut bearers = UsedBearers::default();
        self.read(&[Topic::Received], filter.window.start(), |entry| {
            let Ok(message) = entry.parse::<Received>() else {
                return Ok(());
            };
            let then = ledger
                .best(message.id)?
                .filter(|then| then.logged_at() == message.logged_at());
            // Every use of a bearer bears on the next.
            if then.is_none() && !matches!(message.body, Body::GlobalRevocation { .. }) {
                return Ok(());
            }
            let today = process(&with_its_key(message, then.as_ref()), parties, &mut bearers);
            let Some(then) = then else {
                return Ok(());
            };
            if !is_selected(filter, &then, &today) || undoes(&then).is_some() {
                return Ok(());
            }
            if !ledger.tick(then.message, then.logged_at())? {
                return Ok(());
            }
            if today.status == Status::Waiting {
                compared.unverifiable += 1;
            } else if agree(&then, &today) {
                compared.same += 1;
            } else {
                compared.different += 1;
                report(Change {
                    then: described(then),
                    today: described(today),
                })?;
            }
            Ok(())
        })
        .await?;
        Ok(compared)
    }
}

/// An outcome that was rejected early does not tell its events, so today's may stand in.
pub(crate) fn is_selected(filter: &Filter, then: &Outcome, today: &Outcome) -> bool {
    filter.admits(then.status.name(), Some(then.cause.name()))
        && (filter.concerns(then) || filter.concerns(today))
}

/// For the messages that no key has verified so far. A sender that is down only leaves those as they are.
pub(crate) async fn fetch_keys(parties: &Parties) {
    join_all(
        parties
            .transmitters()
            .map(|transmitter| transmitter.keys.refresh()),
    )
    .await;
}

/// With the key that the processor verified it by, which its sender may have withdrawn since.
pub(crate) fn with_its_key(mut message: Received, outcome: Option<&Outcome>) -> Received {
    if let Body::Set {
        key: key @ None, ..
    } = &mut message.body
    {
        *key = outcome.and_then(|outcome| outcome.key.clone());
    }
    message
}

/// An entry with its cause and effects, but without a time of processing.
pub(crate) fn described(outcome: Outcome) -> Entry {
    let processed_at = Some(outcome.logged_at());
    Entry {
        processed_at: None,
        ..Entry::new(Delivery {
            outcome,
            processed_at,
        })
    }
}

fn agree(then: &Outcome, today: &Outcome) -> bool {
    let is_abridged = then.cause == Cause::Enforced && then.commands.is_empty();
    let same_commands = then.commands.len() == today.commands.len()
        && then
            .commands
            .iter()
            .zip(&today.commands)
            .all(|(one, other)| says_the_same(one, other));
    then.cause == today.cause && (same_commands || is_abridged)
}

/// Whichever copy of a message each came from.
pub(crate) fn says_the_same(one: &Command, other: &Command) -> bool {
    let is_alike = |(one, other): (&Field, &Field)| {
        one.fact == other.fact
            && one.only == other.only
            && one.at == other.at
            && one.until == other.until
    };
    one.anchor == other.anchor
        && one.epoch == other.epoch
        && one.fields.len() == other.fields.len()
        && one.fields.iter().zip(&other.fields).all(is_alike)
}
