//! What is still open in the `waiting` topic, found by folding it from its start.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    Body, Digest, Instruction, Issuer, MessageId, Millis, Parking, SenderScope, Source, Waiting,
};

/// It keeps the place of each waiting message, not its content. All maps are by offset.
#[derive(Clone, Debug, Default)]
pub struct Backlog {
    parked: BTreeMap<i64, Parked>,
    of_a_later_release: BTreeSet<i64>,
    losses: BTreeMap<i64, String>,
    losses_known_until: Millis,
    accepted_journals: BTreeSet<String>,
    import: Option<Import>,
}

#[derive(Clone, Debug)]
pub struct Parked {
    pub message: MessageId,
    pub source: Source,
    pub scope: Option<Arc<SenderScope>>,
    pub is_undo: bool,
    /// It is a SET whose signature is still to be checked.
    pub needs_keys: bool,
    pub since: Millis,
    issuers: Vec<Issuer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Import {
    pub file: Digest,
    pub finished: bool,
    pub messages_since: Millis,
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

    pub fn settle(&mut self, offset: i64) {
        self.parked.remove(&offset);
        self.of_a_later_release.remove(&offset);
        self.losses.remove(&offset);
    }

    pub fn parked(&self) -> &BTreeMap<i64, Parked> {
        &self.parked
    }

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

    pub fn accepted_journals(&self) -> &BTreeSet<String> {
        &self.accepted_journals
    }

    pub fn import(&self) -> Option<Import> {
        self.import
    }

    /// Whether the journal has only a part of some file.
    pub fn is_importing(&self) -> bool {
        self.import.is_some_and(|import| !import.finished)
    }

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
