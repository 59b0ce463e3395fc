//! What is still open in the `waiting` topic, found by folding it from its start.
//!
//! A message that cannot be enforced yet is *parked* there, so that it holds up no other. An entry
//! is *open* until a later one *settles* it by naming its offset.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    Body, Digest, Instruction, Issuer, MessageId, Millis, Parking, SenderScope, Source, Waiting,
};

/// The open entries of the `waiting` topic. It keeps the place of each, not its content, and all
/// its maps are by offset.
#[derive(Clone, Debug, Default)]
pub struct Backlog {
    parked: BTreeMap<i64, Parked>,
    of_a_later_release: BTreeSet<i64>,
    losses: BTreeMap<i64, String>,
    losses_known_until: Millis,
    accepted_journals: BTreeSet<String>,
    import: Option<Import>,
}

/// What is remembered of a message that waits.
#[derive(Clone, Debug)]
pub struct Parked {
    /// Its id. Its content is read from the topic again when it is retried.
    pub message: MessageId,
    /// Its sender, under the name that it had then.
    pub source: Source,
    /// Its sender's settings at the ingest that took it, if that recorded them.
    pub scope: Option<Arc<SenderScope>>,
    /// It is an operator's order to take another message back.
    pub is_undo: bool,
    /// It is a SET whose signature is still to be checked.
    pub needs_keys: bool,
    /// When it entered the journal.
    pub since: Millis,
    issuers: Vec<Issuer>,
}

/// The latest import of an exported journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Import {
    /// The id of the exported file.
    pub file: Digest,
    /// Whether the journal has all of the file.
    pub finished: bool,
    /// Before this time, retention had taken messages from the exported journal.
    pub messages_since: Millis,
    /// Before this time, retention had taken outcomes from it.
    pub outcomes_since: Millis,
}

impl Parked {
    /// What an operator can do if it has waited for long.
    pub fn remedy(&self) -> &'static str {
        if self.needs_keys {
            "let the processor reach that sender's keys, and make sure that it is configured there"
        } else {
            "run a processor whose configuration has that sender and its issuers; if one was removed on purpose, run `rescind reconcile --accept`"
        }
    }
}

impl Backlog {
    /// Takes in the entry at `offset`. Entries must come in the topic's order.
    pub fn fold(&mut self, offset: i64, parking: Parking) {
        match parking {
            Parking::Parked {
                issuers, message, ..
            } => {
                let is_undo = matches!(
                    &message.body,
                    Body::Order(order) if matches!(order.instruction, Instruction::Undo { .. })
                );
                let parked = Parked {
                    message: message.id,
                    is_undo,
                    needs_keys: matches!(message.body, Body::Set { key: None, .. }),
                    since: message.logged_at(),
                    source: message.source,
                    scope: message.scope,
                    issuers,
                };
                self.parked.insert(offset, parked);
            }
            Parking::Settled { offset, .. } => self.settle(offset),
            Parking::Loss { found_at, what, .. } => {
                self.losses.insert(offset, what);
                self.losses_known_until = self.losses_known_until.max(found_at);
            }
            Parking::Accepted { at, journals, .. } => {
                self.accepted_journals.extend(journals);
                self.losses_known_until = self.losses_known_until.max(at);
            }
            Parking::Import {
                file,
                finished,
                messages_since,
                outcomes_since,
                ..
            } => {
                self.import = Some(Import {
                    file,
                    finished,
                    messages_since,
                    outcomes_since,
                });
            }
        }
    }

    /// For an entry that is Rescind's, but that only a later release can read.
    pub fn fold_unknown(&mut self, offset: i64) {
        self.of_a_later_release.insert(offset);
    }

    /// Closes the entry at `offset`, if it is open.
    pub fn settle(&mut self, offset: i64) {
        self.parked.remove(&offset);
        self.of_a_later_release.remove(&offset);
        self.losses.remove(&offset);
    }

    /// The messages that still wait.
    pub fn parked(&self) -> &BTreeMap<i64, Parked> {
        &self.parked
    }

    /// The offsets of the open entries that this release cannot read.
    pub fn of_a_later_release(&self) -> &BTreeSet<i64> {
        &self.of_a_later_release
    }

    /// The losses that no operator has accepted yet, in words.
    pub fn losses(&self) -> &BTreeMap<i64, String> {
        &self.losses
    }

    /// Whatever was lost before this time has been reported, and need not be again.
    pub fn losses_known_until(&self) -> Millis {
        self.losses_known_until
    }

    /// The other journals whose blocklists an operator has allowed to be taken over.
    pub fn accepted_journals(&self) -> &BTreeSet<String> {
        &self.accepted_journals
    }

    /// The latest import, finished or not.
    pub fn import(&self) -> Option<Import> {
        self.import
    }

    /// Whether the journal has only a part of some file.
    pub fn is_importing(&self) -> bool {
        self.import.is_some_and(|import| !import.finished)
    }

    /// Whether the entry at `offset` is still to be settled.
    pub fn is_open(&self, offset: i64) -> bool {
        self.parked.contains_key(&offset)
            || self.of_a_later_release.contains(&offset)
            || self.losses.contains_key(&offset)
    }

    /// The offset of the oldest entry that is not settled.
    pub fn oldest_open(&self) -> Option<i64> {
        let oldest_of_each = [
            self.parked.keys().next(),
            self.of_a_later_release.first(),
            self.losses.keys().next(),
        ];
        oldest_of_each.into_iter().flatten().min().copied()
    }

    /// For each issuer that a parked message concerns, when the oldest arrived.
    pub fn waiting(&self) -> Waiting {
        let mut oldest = BTreeMap::<&Issuer, Millis>::new();
        for parked in self.parked.values() {
            for issuer in &parked.issuers {
                oldest
                    .entry(issuer)
                    .and_modify(|since| *since = parked.since.min(*since))
                    .or_insert(parked.since);
            }
        }
        oldest
            .into_iter()
            .map(|(issuer, since)| (issuer.own_key(), since))
            .collect()
    }
}
