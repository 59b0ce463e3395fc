//! A blocklist that was built from another journal.
//!
//! After an import or a failover to a mirror, the new journal has all that the blocklist has, and
//! simply takes it over. After a volume was not mounted or a prefix mistyped, it has not: the old
//! revocations would work until the cache's next restart, and then be gone without a word. The two
//! are told apart by content.

use std::{collections::HashMap, sync::Arc};

use futures_util::StreamExt;
use rescind_blocklist::Blocklist;
use rescind_journal::{Error, Failure, Journal, Scan};
use rescind_schemas::{CLOCK_TOLERANCE, Checkpoint, Key, Millis, Record, Seconds, Topic};

use crate::{
    change::changes,
    rounds::{Report, Round},
};

/// The finding that a blocklist's checkpoints are not this journal's.
pub(crate) struct Foreign {
    /// The identity of the journal that it was built from.
    pub journal: String,
    /// The last comparison, if that found entries which this journal lacks. It is remembered,
    /// because the store's next restart takes the evidence away.
    lack: Option<Lack>,
}

struct Lack {
    entries: usize,
    /// It holds until the journal is refilled again, as by an import.
    refilled_at: Millis,
}

impl Foreign {
    pub async fn find(
        journal: &Journal,
        identity: &str,
        checkpoints: &[Arc<Checkpoint>],
    ) -> Result<Option<Self>, Error> {
        let mut last_complete = Millis(0);
        for checkpoint in checkpoints {
            if checkpoint.lanes.is_empty() {
                continue;
            }
            if checkpoint.journal != identity {
                return Ok(Some(Self::of(checkpoint.journal.clone())));
            }
            let has_applied_any = checkpoint
                .lanes
                .keys()
                .any(|lane| checkpoint.position(*lane) > 0);
            if has_applied_any {
                last_complete = last_complete.max(checkpoint.as_of);
            }
        }
        if last_complete == Millis(0) {
            return Ok(None);
        }
        // Topics that were all made again keep their journal's identity, but nothing from its time.
        let since = journal
            .positions_at(&Topic::PROJECTED, last_complete + CLOCK_TOLERANCE)
            .await?;
        let has_nothing_older = since.values().all(|offset| *offset == 0);
        Ok(has_nothing_older
            .then(|| Self::of(format!("{identity} before {}", last_complete.seconds()))))
    }

    pub fn is_known_to_have_more(&self) -> bool {
        self.lack.is_some()
    }

    /// Why the store may not be taken over yet, with the remedy. It may be, once the journal is
    /// reconciled and has all that the store has, or an operator has said so.
    pub async fn obstacle(
        &mut self,
        store: &Blocklist,
        journal: &Journal,
        report: &Report,
    ) -> Result<Option<String>, Failure> {
        let remark = match report {
            Report::Stalled(problem) | Report::Blocked(problem) => {
                return Ok(Some(problem.to_string()));
            }
            Report::Nothing => "is being compared with this one".to_owned(),
            Report::Round(round) if round.accepted_journals.contains(&self.journal) => {
                return Ok(None);
            }
            Report::Round(round) => match self.entries_lacking(store, journal, round).await? {
                0 => return Ok(None),
                entries => format!(
                    "this one lacks {entries} of its entries: check the volume and [journal], or fill a new \
                     journal with `rescind import`; to go on without them, run `rescind reconcile --accept`"
                ),
            },
        };
        Ok(Some(format!(
            "the blocklist was built from another journal, {}, and {remark}",
            self.journal
        )))
    }

    fn of(journal: String) -> Self {
        Self {
            journal,
            lack: None,
        }
    }

    async fn entries_lacking(
        &mut self,
        store: &Blocklist,
        journal: &Journal,
        round: &Round,
    ) -> Result<usize, Failure> {
        let refilled_at = round.refilled_at;
        if let Some(lack) = &self.lack
            && lack.refilled_at >= refilled_at
        {
            return Ok(lack.entries);
        }
        let entries = unaccounted_entries(store, journal, Millis::now().seconds()).await?;
        self.lack = (entries > 0).then_some(Lack {
            entries,
            refilled_at,
        });
        Ok(entries)
    }
}

/// How many entries of the blocklist a rebuild from the journal would not bring back in full.
/// It holds the blocklist in memory.
async fn unaccounted_entries(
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
        for parsed in changes(&batch).await? {
            if let Ok(Some(change)) = parsed
                && let Some(entry) = entries.get_mut(&change.key)
            {
                entry.rebuilt = change.record.merge(&entry.rebuilt);
            }
        }
    }
    Ok(entries
        .values()
        .filter(|entry| !entry.is_accounted_for())
        .count())
}

/// One key's record as the store has it, and as the journal would give it.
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
