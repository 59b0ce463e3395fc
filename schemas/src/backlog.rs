use std::collections::BTreeMap;

use crate::{Body, Issuer, Millis, Parking, Source, Waiting};

/// The messages that still wait, found by folding the `waiting` topic. It keeps their place, not their content.
#[derive(Clone, Debug, Default)]
pub struct Backlog(BTreeMap<i64, Parked>);

#[derive(Clone, Debug)]
pub struct Parked {
    pub source: Source,
    pub is_undo: bool,
    pub since: Millis,
    issuers: Vec<Issuer>,
}

impl Backlog {
    pub fn fold(&mut self, offset: i64, parking: Parking) {
        match parking {
            Parking::Parked {
                issuers, message, ..
            } => {
                let (is_undo, since) =
                    (matches!(message.body, Body::Order(_)), message.logged_at());
                self.0.insert(
                    offset,
                    Parked {
                        source: message.source,
                        is_undo,
                        since,
                        issuers,
                    },
                );
            }
            Parking::Settled { offset, .. } => self.settle(offset),
        }
    }

    pub fn settle(&mut self, offset: i64) {
        self.0.remove(&offset);
    }

    /// By offset.
    pub fn parked(&self) -> &BTreeMap<i64, Parked> {
        &self.0
    }

    pub fn waiting(&self) -> Waiting {
        let mut oldest = BTreeMap::<&Issuer, Millis>::new();
        for parked in self.0.values() {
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
