//! Finds again the entries whose wants a survey left unmet, since the tally does not keep their content.

use std::collections::BTreeSet;

use rescind_journal::{Entry, Error, Journal, Positions, Scan};
use rescind_schemas::Lane;

use super::tally::Want;

/// The entries that have to be read a second time.
pub(super) struct Places(BTreeSet<(Lane, i64)>);

impl Places {
    pub fn of<'a>(wants: impl Iterator<Item = &'a Want>) -> Self {
        Self(wants.map(|want| (want.lane, want.place)).collect())
    }

    pub fn include(&self, entry: &Entry) -> bool {
        self.0.contains(&(entry.lane, entry.offset))
    }

    /// From the first to the last of them in each lane.
    pub async fn scan(&self, journal: &Journal) -> Result<Scan, Error> {
        let mut from = Positions::new();
        let mut ends = Positions::new();
        for &(lane, offset) in &self.0 {
            from.entry(lane).or_insert(offset);
            ends.insert(lane, offset + 1);
        }
        Scan::between(journal, from, ends).await
    }
}
