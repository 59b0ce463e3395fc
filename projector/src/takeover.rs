//! A blocklist that was built from another journal.
//!
//! After an import or a failover to a mirror, the new journal has all that the blocklist has, and
//! simply takes it over. After a volume was not mounted or a prefix mistyped, it has not: the old
//! revocations would work until the cache's next restart, and then be gone without a word. The two
//! are told apart by content.

use std::collections::HashMap;

use futures_util::StreamExt;
use rescind_blocklist::Blocklist;
use rescind_journal::{Failure, Journal, Scan};
use rescind_schemas::{Key, Record, Seconds, Topic};

use crate::change::changes;

/// How many entries of the blocklist a rebuild from the journal would not bring back in full.
/// It holds the blocklist in memory.
pub(crate) async fn unaccounted_entries(
    store: &Blocklist,
    journal: &Journal,
    now: Seconds,
) -> Result<usize, Failure> {
    // The store first: another projector may have taken it over, and be adding to it.
    let mut entries = HashMap::<Key, Entry>::new();
    for shard in 0..store.checkpoints().await?.len() {
        let mut pages = store.scan(shard);
        while let Some(page) = pages.next().await {
            for (key, record) in page? {
                let stored = record.pruned(now);
                if !stored.is_empty() {
                    entries.insert(
                        key,
                        Entry {
                            stored,
                            rebuilt: Record::default(),
                        },
                    );
                }
            }
        }
    }
    if entries.is_empty() {
        return Ok(0);
    }
    let mut scan = Scan::topics(journal, &Topic::PROJECTED, None).await?;
    while let Some(batch) = scan.next().await? {
        for change in changes(&batch).await?.into_iter().flatten().flatten() {
            if let Some(entry) = entries.get_mut(&change.key) {
                entry.rebuilt = change.record.merge(&entry.rebuilt);
            }
        }
    }
    Ok(entries
        .values()
        .filter(|entry| !entry.is_accounted_for())
        .count())
}

struct Entry {
    stored: Record,
    rebuilt: Record,
}

impl Entry {
    /// When a field arrived does not count: a message that is processed again arrives anew.
    fn is_accounted_for(&self) -> bool {
        let regardless_of_arrival = |record: &Record| {
            let mut fields = record.fields().to_vec();
            fields.retain(|field| field.arrived >= self.rebuilt.epoch());
            for field in &mut fields {
                field.arrived = Seconds(0);
            }
            Record::new(Seconds(0), fields)
        };
        let rebuilt = regardless_of_arrival(&self.rebuilt);
        // An epoch that the journal lacks is an undo that a rebuild would forget.
        self.stored.epoch() <= self.rebuilt.epoch()
            && regardless_of_arrival(&self.stored).merge(&rebuilt) == rebuilt
    }
}
