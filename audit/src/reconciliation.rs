//! Reconciliation on demand: the journal with itself, and then each blocklist with the journal.

use std::collections::BTreeMap;

use rescind_blocklist::{Blocklist, Merge, ShardMerge};
use rescind_journal::Journal;
use rescind_processor::{Context, Differences, Mode, Reconciler};
use rescind_schemas::Millis;
use serde::Serialize;

use crate::{Deviation, DriftKind, Error, History};

#[derive(Debug, Serialize)]
pub struct Reconciliation {
    #[serde(flatten)]
    pub journal: Differences,
    pub blocklists: BTreeMap<String, BlocklistDifferences>,
}

#[derive(Debug, Default, Serialize)]
pub struct BlocklistDifferences {
    /// The entries that lack some live command.
    pub lacking: usize,
    /// The entries with more than the journal tells of, as after it was restored from a backup.
    pub surplus: usize,
    pub unreadable: usize,
    /// Why it was not compared: it is incomplete, or another journal's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_compared: Option<String>,
}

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
            let noted = store
                .checkpoints()
                .await?
                .first()
                .and_then(|first| first.note.problem.clone());
            let differences = BlocklistDifferences {
                not_compared: noted
                    .or_else(|| Some("it is incomplete, and waits for a projector".into())),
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
        let Differences {
            without_outcome,
            missing_commands,
            short_lived_commands,
            ..
        } = self.journal;
        let mut counted = vec![
            (without_outcome, "messages without an outcome".to_owned()),
            (
                missing_commands,
                "commands missing from the topics".to_owned(),
            ),
            (
                short_lived_commands,
                "commands that today's tokens would outlast".to_owned(),
            ),
        ];
        for (name, blocklist) in &self.blocklists {
            counted.push((
                blocklist.lacking as u64,
                format!("entries missing from the blocklist `{name}`"),
            ));
        }
        counted.retain(|(count, _)| *count > 0);
        counted
            .into_iter()
            .map(|(count, what)| format!("{what}: {count}"))
            .collect()
    }

    /// What it cannot.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = self.journal.losses.clone();
        for (
            name,
            BlocklistDifferences {
                surplus,
                unreadable,
                ..
            },
        ) in &self.blocklists
        {
            if *surplus > 0 {
                remarks.push(format!("entries of the blocklist `{name}` that the journal lacks, and a rebuild would lose: {surplus}"));
            }
            if *unreadable > 0 {
                remarks.push(format!(
                    "entries of the blocklist `{name}` that cannot be read: {unreadable}"
                ));
            }
        }
        remarks
    }
}

fn lacks_a_command(deviation: &Deviation) -> bool {
    match (&deviation.expected, &deviation.found) {
        _ if deviation.drift == DriftKind::Unreadable => false,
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
