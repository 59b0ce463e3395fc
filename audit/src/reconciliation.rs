//! Reconciliation on demand: the journal with itself, and then each blocklist with the journal.

use std::collections::BTreeMap;

use rescind_blocklist::{Blocklist, Merge, ShardMerge};
use rescind_journal::Journal;
use rescind_processor::{Context, Differences, Mode, Reconciler};
use rescind_schemas::Millis;
use serde::Serialize;

use crate::{Deviation, DriftKind, Error, History};

/// What a reconciliation found, before it mended anything.
#[derive(Debug, Serialize)]
pub struct Reconciliation {
    /// What the topics lack, judged by each other.
    #[serde(flatten)]
    pub journal: Differences,
    /// What each blocklist lacks, by its name.
    pub blocklists: BTreeMap<String, BlocklistDifferences>,
}

/// How many entries of one blocklist differ from the journal.
#[derive(Debug, Default, Serialize)]
pub struct BlocklistDifferences {
    /// The entries that lack some live command.
    pub lacking: usize,
    /// The entries with more than the journal tells of, as after it was restored from a backup.
    pub surplus: usize,
    /// The entries that are no record.
    pub unreadable: usize,
    /// Why it was not compared: it is incomplete, or another journal's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_compared: Option<String>,
}

/// Finds what the journal and the blocklists lack, and writes it again unless `mode` only checks.
/// `blocklists` are those on a server, by their names.
pub async fn reconcile(
    journal: &Journal,
    context: Context,
    blocklists: &BTreeMap<String, Blocklist>,
    mode: Mode,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Reconciliation, Error> {
    let history = History::new(journal, progress);
    let processed = history.processed().await?;
    let mut found = Reconciliation {
        journal: Reconciler::new(context, mode)
            .run(processed, progress)
            .await?,
        blocklists: BTreeMap::new(),
    };
    for (name, store) in blocklists {
        let drift = history.drift(store).await?;
        if drift.incomplete_shards > 0 {
            let checkpoints = store.checkpoints().await?;
            let noted = checkpoints
                .first()
                .and_then(|first| first.note.problem.clone());
            let why = noted.unwrap_or_else(|| "it is incomplete, and waits for a projector".into());
            let differences = BlocklistDifferences {
                not_compared: Some(why),
                ..BlocklistDifferences::default()
            };
            found.blocklists.insert(name.clone(), differences);
            continue;
        }
        let (lacking, others): (Vec<_>, Vec<_>) =
            drift.deviations.into_iter().partition(lacks_a_command);
        let unreadable = others
            .iter()
            .filter(|other| other.drift == DriftKind::Unreadable)
            .count();
        let differences = BlocklistDifferences {
            lacking: lacking.len(),
            surplus: others.len() - unreadable,
            unreadable,
            not_compared: None,
        };
        found.blocklists.insert(name.clone(), differences);
        if mode != Mode::Check {
            write_again(store, lacking).await?;
        }
    }
    Ok(found)
}

impl Reconciliation {
    /// What a reconciliation can mend, in words.
    pub fn differences(&self) -> Vec<String> {
        let journal = &self.journal;
        let mut differences = Vec::new();
        let mut tell = |what: &str, count: u64| {
            if count > 0 {
                differences.push(format!("{what}: {count}"));
            }
        };
        tell("messages without an outcome", journal.without_outcome);
        tell("commands missing from the topics", journal.missing_commands);
        tell(
            "commands that today's tokens would outlast",
            journal.short_lived_commands,
        );
        for (name, blocklist) in &self.blocklists {
            let what = format!("entries missing from the blocklist `{name}`");
            tell(&what, blocklist.lacking as u64);
        }
        differences
    }

    /// What a reconciliation cannot mend, in words.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = self.journal.losses.clone();
        for (name, blocklist) in &self.blocklists {
            if blocklist.surplus > 0 {
                remarks.push(format!(
                    "entries of the blocklist `{name}` that the journal lacks, and a rebuild would lose: {}",
                    blocklist.surplus
                ));
            }
            if blocklist.unreadable > 0 {
                remarks.push(format!(
                    "entries of the blocklist `{name}` that cannot be read: {}",
                    blocklist.unreadable
                ));
            }
        }
        remarks
    }
}

fn lacks_a_command(deviation: &Deviation) -> bool {
    if deviation.drift == DriftKind::Unreadable {
        return false;
    }
    match (&deviation.expected, &deviation.found) {
        (Some(expected), Some(found)) => found.clone().merge(expected) != *found,
        (expected, _) => expected.is_some(),
    }
}

/// A merge is safe at any time, and this one leaves the checkpoints alone.
async fn write_again(store: &Blocklist, lacking: Vec<Deviation>) -> Result<(), Error> {
    let shard_count = store.checkpoints().await?.len();
    let mut shards = BTreeMap::<usize, ShardMerge>::new();
    for Deviation { key, expected, .. } in lacking {
        let shard = store.shard_of(&key, shard_count);
        let merge = shards.entry(shard).or_insert(ShardMerge {
            shard,
            ..ShardMerge::default()
        });
        merge.records.extend(expected.map(|record| (key, record)));
    }
    let merge = Merge {
        journal: "",
        lanes: &[],
        shards: shards.into_values().collect(),
        now: Millis::now().seconds(),
    };
    Ok(store.merge(merge).await?)
}
