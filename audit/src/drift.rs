//! Where a live blocklist differs from what the log says that it must have.

use std::collections::{BTreeMap, HashMap};

use futures_util::StreamExt;
use rescind_blocklist::Blocklist;
use rescind_journal::{Entry, Scan};
use rescind_schemas::{Anchor, Command, Key, Millis, Record, Topic};
use serde::Serialize;

use crate::{Error, History};

#[derive(Debug, Serialize)]
pub struct Drift {
    /// The entries that agree.
    pub matching: u64,
    /// The entries that were not judged, since the projector had not reached their last command.
    pub in_flight: u64,
    /// The shards that gates do not believe.
    pub incomplete_shards: usize,
    #[serde(skip)]
    pub deviations: Vec<Deviation>,
}

#[derive(Debug, Serialize)]
pub struct Deviation {
    pub drift: DriftKind,
    pub key: Key,
    /// Unknown for an entry that the log does not have, since a key is a hash.
    pub anchor: Option<Anchor>,
    pub expected: Option<Record>,
    pub found: Option<Record>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DriftKind {
    Missing,
    Different,
    Unexpected,
    Unreadable,
}

struct Expected {
    anchor: Anchor,
    record: Record,
    is_in_flight: bool,
    is_found: bool,
}

impl History<'_> {
    /// Holds one blocklist in memory.
    pub async fn drift(&self, store: &Blocklist) -> Result<Drift, Error> {
        // In this order: whatever a checkpoint covers is in the store from then on, and lies before `ends`.
        let (identity, checkpoints) = (self.journal.identity().await?, store.checkpoints().await?);
        let (starts, ends) = (
            self.journal.starts(&Topic::PROJECTED).await?,
            self.journal.ends(&Topic::PROJECTED).await?,
        );
        let began = Millis::now().seconds();
        let mut expected = HashMap::<Key, Expected>::new();
        let fold = async |entry: &Entry| {
            let Ok(command) = entry.parse::<Command>() else {
                return Ok(());
            };
            let (key, record) = (command.anchor.key(), command.record().pruned(began));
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
        self.drain(
            Scan::between(self.journal, starts, ends.clone()).await?,
            fold,
        )
        .await?;

        // `None` stands for an entry that cannot be read.
        let mut suspects = BTreeMap::<Key, Option<Record>>::new();
        for shard in 0..checkpoints.len() {
            let mut pages = store.scan(shard);
            while let Some(page) = pages.next().await {
                let entries = match page {
                    Ok(records) => records
                        .into_iter()
                        .map(|(key, record)| (key, Some(record)))
                        .collect(),
                    Err(rescind_blocklist::Error::Unreadable(name))
                        if let Ok(key) = name.parse() =>
                    {
                        vec![(key, None)]
                    }
                    Err(error) => return Err(error.into()),
                };
                for (key, found) in entries {
                    let known = expected.get_mut(&key).map(|known| {
                        known.is_found = true;
                        &known.record
                    });
                    if found.as_ref() != known || found.is_none() {
                        suspects.insert(key, found);
                    }
                }
            }
        }
        let absent = expected.iter().filter(|(_, known)| !known.is_found);
        suspects.extend(absent.map(|(key, _)| (*key, Some(Record::default()))));

        let (mut in_flight, mut deviations) = (0, Vec::new());
        let overtaken = async |entry: &Entry| {
            if let Ok(command) = entry.parse::<Command>()
                && suspects.remove(&command.anchor.key()).is_some()
            {
                expected.remove(&command.anchor.key());
                in_flight += 1;
            }
            Ok(())
        };
        let later = self.journal.ends(&Topic::PROJECTED).await?;
        let from = later
            .keys()
            .map(|lane| (*lane, ends.get(lane).copied().unwrap_or(0)))
            .collect();
        self.drain(Scan::between(self.journal, from, later).await?, overtaken)
            .await?;

        let mut matching = expected
            .keys()
            .filter(|key| !suspects.contains_key(key))
            .count() as u64;
        // A projector's clock may be ahead of ours.
        let now = Millis::now().seconds() + std::time::Duration::from_secs(2);
        for (key, found) in suspects {
            let known = expected.remove(&key);
            let live =
                |record: Record| Some(record.pruned(now)).filter(|record| !record.is_empty());
            let (is_readable, is_in_flight) = (
                found.is_some(),
                known.as_ref().is_some_and(|it| it.is_in_flight),
            );
            let (anchor, expected) = known.map(|it| (it.anchor, it.record)).unzip();
            let (expected, found) = (expected.and_then(live), found.and_then(live));
            let drift = match (&expected, &found) {
                _ if !is_readable => DriftKind::Unreadable,
                _ if expected == found => {
                    matching += u64::from(found.is_some());
                    continue;
                }
                _ if is_in_flight => {
                    in_flight += 1;
                    continue;
                }
                (_, None) => DriftKind::Missing,
                (None, _) => DriftKind::Unexpected,
                _ => DriftKind::Different,
            };
            deviations.push(Deviation {
                drift,
                key,
                anchor,
                expected,
                found,
            });
        }
        let incomplete_shards = checkpoints
            .iter()
            .filter(|it| !it.is_complete() || it.journal != identity)
            .count();
        Ok(Drift {
            matching,
            in_flight,
            incomplete_shards,
            deviations,
        })
    }
}
