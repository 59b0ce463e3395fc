//! Where a live blocklist differs from what the log says that it must have.
//!
//! Both change while they are compared. So an entry that differs is only a *suspect*, until it is
//! clear that no command for it was still on its way to the blocklist, or has come since.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures_util::StreamExt;
use rescind_blocklist::Blocklist;
use rescind_journal::{Entry, Positions, Scan};
use rescind_schemas::{Anchor, Command, Key, Millis, Record, Seconds, Topic};
use serde::Serialize;

use crate::{Error, History};

/// How far a projector's clock may be ahead of ours, and so have dropped fields sooner.
const CLOCK_LEAD: Duration = Duration::from_secs(2);

/// How one blocklist compares with the log.
#[derive(Debug, Serialize)]
pub struct Drift {
    /// The entries that agree.
    pub matching: u64,
    /// The entries that were not judged, since the projector had not reached their last command.
    pub in_flight: u64,
    /// The shards that gates do not believe.
    pub incomplete_shards: usize,
    /// The entries that do not agree, in the order of their keys.
    #[serde(skip)]
    pub deviations: Vec<Deviation>,
}

/// One entry in which a blocklist and the log differ.
#[derive(Debug, Serialize)]
pub struct Deviation {
    /// In what way they differ.
    pub drift: DriftKind,
    /// Where the blocklist keeps the entry.
    pub key: Key,
    /// Unknown for an entry that the log does not have, since a key is a hash.
    pub anchor: Option<Anchor>,
    /// What the log gives, without the fields that have expired.
    pub expected: Option<Record>,
    /// What the blocklist has, without the fields that have expired.
    pub found: Option<Record>,
}

/// How an entry differs from the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DriftKind {
    /// Only the log has it, so a revoked token may work.
    Missing,
    /// Both have it, with other fields.
    Different,
    /// Only the blocklist has it, so a rebuild would lose it.
    Unexpected,
    /// What the blocklist has is no record.
    Unreadable,
}

/// The entries that seem to differ, as the store has them. `None` stands for one that cannot be read.
type Suspects = BTreeMap<Key, Option<Record>>;

/// One entry as the log gives it.
struct Expected {
    anchor: Anchor,
    record: Record,
    /// The projector had not reached one of its commands.
    is_in_flight: bool,
    is_found: bool,
}

impl History<'_> {
    /// Compares every entry of `store` with the log. It holds the blocklist in memory.
    pub async fn drift(&self, store: &Blocklist) -> Result<Drift, Error> {
        // In this order: whatever a checkpoint covers is in the store from then on, and lies before `ends`.
        let identity = self.journal.identity().await?;
        let checkpoints = store.checkpoints().await?;
        let starts = self.journal.starts(&Topic::PROJECTED).await?;
        let ends = self.journal.ends(&Topic::PROJECTED).await?;
        let began = Millis::now().seconds();
        let mut expected = HashMap::<Key, Expected>::new();
        let fold = async |entry: &Entry| {
            let Ok(command) = entry.parse::<Command>() else {
                return Ok(());
            };
            let key = command.anchor.key();
            let record = command.record().pruned(began);
            if !record.is_empty() {
                let checkpoint = &checkpoints[store.shard_of(&key, checkpoints.len())];
                let new = Expected {
                    anchor: command.anchor,
                    record: Record::default(),
                    is_in_flight: false,
                    is_found: false,
                };
                let known = expected.entry(key).or_insert(new);
                known.record = record.merge(&known.record);
                // Nothing is on its way to a shard that no projector has touched since it was emptied.
                known.is_in_flight |= checkpoint.journal == identity
                    && entry.offset >= checkpoint.position(entry.lane);
            }
            Ok(())
        };
        let scan = Scan::between(self.journal, starts, ends.clone()).await?;
        self.drain(scan, fold).await?;

        let mut suspects = find_suspects(store, checkpoints.len(), &mut expected).await?;

        // A command that has come since may explain the difference.
        let mut in_flight = 0;
        let overtaken = async |entry: &Entry| {
            if let Ok(command) = entry.parse::<Command>()
                && suspects.remove(&command.anchor.key()).is_some()
            {
                expected.remove(&command.anchor.key());
                in_flight += 1;
            }
            Ok(())
        };
        self.drain(self.commands_after(&ends).await?, overtaken)
            .await?;

        let matching = expected.keys().filter(|key| !suspects.contains_key(key));
        let incomplete = checkpoints
            .iter()
            .filter(|checkpoint| !checkpoint.is_complete() || checkpoint.journal != identity);
        let mut drift = Drift {
            matching: matching.count() as u64,
            in_flight,
            incomplete_shards: incomplete.count(),
            deviations: Vec::new(),
        };
        let now = Millis::now().seconds() + CLOCK_LEAD;
        for (key, found) in suspects {
            drift.judge(key, expected.remove(&key), found, now);
        }
        Ok(drift)
    }

    async fn commands_after(&self, earlier_ends: &Positions) -> Result<Scan, Error> {
        let ends = self.journal.ends(&Topic::PROJECTED).await?;
        let mut from = Positions::new();
        for lane in ends.keys() {
            from.insert(*lane, earlier_ends.get(lane).copied().unwrap_or(0));
        }
        Ok(Scan::between(self.journal, from, ends).await?)
    }
}

impl Drift {
    /// Counts one suspect as matching, in flight or deviating, by the fields that are live at `now`.
    fn judge(&mut self, key: Key, known: Option<Expected>, found: Option<Record>, now: Seconds) {
        let live = |record: Record| Some(record.pruned(now)).filter(|record| !record.is_empty());
        let is_readable = found.is_some();
        let is_in_flight = known.as_ref().is_some_and(|known| known.is_in_flight);
        let (anchor, expected) = match known {
            Some(known) => (Some(known.anchor), live(known.record)),
            None => (None, None),
        };
        let found = found.and_then(live);
        if is_readable && expected == found {
            self.matching += u64::from(found.is_some());
            return;
        }
        if is_readable && is_in_flight {
            self.in_flight += 1;
            return;
        }
        let drift = if !is_readable {
            DriftKind::Unreadable
        } else if found.is_none() {
            DriftKind::Missing
        } else if expected.is_none() {
            DriftKind::Unexpected
        } else {
            DriftKind::Different
        };
        self.deviations.push(Deviation {
            drift,
            key,
            anchor,
            expected,
            found,
        });
    }
}

/// Reads the whole store. An expected entry that it lacks is a suspect with an empty record.
async fn find_suspects(
    store: &Blocklist,
    shard_count: usize,
    expected: &mut HashMap<Key, Expected>,
) -> Result<Suspects, Error> {
    let mut suspects = Suspects::new();
    for shard in 0..shard_count {
        let mut pages = store.scan(shard);
        while let Some(page) = pages.next().await {
            let entries: Vec<(Key, Option<Record>)> = match page {
                Ok(records) => records
                    .into_iter()
                    .map(|(key, record)| (key, Some(record)))
                    .collect(),
                Err(rescind_blocklist::Error::Unreadable(name)) if let Ok(key) = name.parse() => {
                    vec![(key, None)]
                }
                Err(error) => return Err(error.into()),
            };
            for (key, found) in entries {
                let mut agrees = false;
                if let Some(known) = expected.get_mut(&key) {
                    known.is_found = true;
                    agrees = found.as_ref() == Some(&known.record);
                }
                if !agrees {
                    suspects.insert(key, found);
                }
            }
        }
    }
    for (key, known) in expected.iter() {
        if !known.is_found {
            suspects.insert(*key, Some(Record::default()));
        }
    }
    Ok(suspects)
}
