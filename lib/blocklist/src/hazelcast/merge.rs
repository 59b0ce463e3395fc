//! A merge into one partition.
//!
//! Hazelcast writes one entry at a time, and between any two the partition may be lost, or fall
//! back to a backup that lags. The old checkpoint would then still be in place, or be rebuilt by
//! another writer, without the new records.
//!
//! **Invariant: the checkpoint advances only if the partition has all records of the merge.** Every
//! write of a checkpoint gives it a new *seal*, a random value, so that no two writes have the same
//! text. A merge goes:
//!
//! 1. Write the records.
//! 2. Seal the checkpoint: write it again, unchanged but for the seal.
//! 3. Read the records and the checkpoint at one instant. If a record is missing, start again.
//! 4. Advance the checkpoint, if it still is the one that was read.
//!
//! A loss before 3 shows in 3. A loss after it takes the seal along with the records, and 4 fails.

use std::time::Duration;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use rescind_schemas::{Checkpoint, Digest, Key, LEEWAY, Record, Seconds};
use serde::Serialize;

use super::partitions::{Hazelcast, Partition};
use crate::{
    Error, Merge, ShardMerge,
    remote::{Answer, MAX_CONFLICTS, Swap, Write, contended, covers, parse_checkpoint, to_json},
};

const WRITES_PER_PARTITION: usize = 16;
/// Hazelcast keeps times in 32 bits. What lives longer is left to the sweeper.
const MAX_TTL: Duration = Duration::from_secs(10 * 365 * 86_400);

#[derive(Serialize)]
struct Sealed<'a> {
    #[serde(flatten)]
    checkpoint: &'a Checkpoint,
    seal: Digest,
}

/// What became of a compare-and-set.
pub(super) enum Attempt {
    Swapped,
    /// The entry holds this instead of what was expected. `None` is no entry.
    Found(Option<String>),
}

impl Hazelcast {
    pub(super) async fn merge_partition(
        &self,
        partition: &Partition,
        merge: &Merge<'_>,
        shard: &ShardMerge,
    ) -> Result<(), Error> {
        if merge.lanes.is_empty() && shard.steps.is_empty() {
            return self.write_all(&shard.records, merge.now).await;
        }
        let advance = |checkpoint: Checkpoint| {
            Ok(checkpoint.advanced(merge.journal, merge.lanes, &shard.steps)?)
        };
        if shard.records.is_empty() {
            return self.update_checkpoint(partition, advance).await;
        }
        let keys: Vec<_> = shard.records.iter().map(|(key, _)| *key).collect();
        let mut is_sealed = false;
        for _ in 0..MAX_CONFLICTS {
            if !is_sealed {
                self.write_all(&shard.records, merge.now).await?;
                // No change but the seal.
                self.update_checkpoint(partition, Ok).await?;
            }
            let found = self.read(partition, &keys).await?;
            is_sealed = is_whole(&found, &shard.records, merge.now);
            if !is_sealed {
                continue;
            }
            let sealed = parse_checkpoint(partition.number, found.checkpoint.as_deref())?;
            let next = advance(sealed)?;
            if self
                .swap_checkpoint(partition, found.checkpoint, &next)
                .await?
            {
                return Ok(());
            }
        }
        Err(contended())
    }

    async fn write_all(&self, records: &[(Key, Record)], now: Seconds) -> Result<(), Error> {
        let writes = stream::iter(records).map(Ok);
        writes
            .try_for_each_concurrent(WRITES_PER_PARTITION, |record| self.write(record, now))
            .await
    }

    async fn write(&self, entry: &(Key, Record), now: Seconds) -> Result<(), Error> {
        let (_, record) = entry;
        let ttl = time_to_live(record, now);
        let mut next = Some(Write::new(entry, now));
        while let Some(write) = next {
            next = match self.try_swap(&write.swap, ttl).await? {
                Attempt::Swapped => None,
                Attempt::Found(found) => write.after(found)?,
            };
        }
        Ok(())
    }

    /// One round trip, unless another process has written the checkpoint since this one did.
    async fn update_checkpoint(
        &self,
        partition: &Partition,
        change: impl Fn(Checkpoint) -> Result<Checkpoint, Error>,
    ) -> Result<(), Error> {
        let changed = |text: &Option<String>| {
            parse_checkpoint(partition.number, text.as_deref()).and_then(&change)
        };
        for _ in 0..MAX_CONFLICTS {
            let mut seen = partition.last_seen.lock().clone();
            let next = match changed(&seen) {
                Ok(next) => next,
                // Only what the cluster holds now is a reason to fail.
                Err(_) => {
                    seen = self.read(partition, &[]).await?.checkpoint;
                    changed(&seen)?
                }
            };
            if self.swap_checkpoint(partition, seen, &next).await? {
                return Ok(());
            }
        }
        Err(contended())
    }

    /// Writes it under a new seal if the entry still is `expected`, and says whether it was.
    async fn swap_checkpoint(
        &self,
        partition: &Partition,
        expected: Option<String>,
        checkpoint: &Checkpoint,
    ) -> Result<bool, Error> {
        let value = Some(to_json(&Sealed {
            checkpoint,
            seal: Digest::random(),
        }));
        let swap = Swap {
            name: partition.checkpoint_key.clone(),
            expected,
            value,
        };
        match self.try_swap(&swap, None).await? {
            Attempt::Swapped => {
                *partition.last_seen.lock() = swap.value;
                Ok(true)
            }
            Attempt::Found(found) => {
                *partition.last_seen.lock() = found;
                Ok(false)
            }
        }
    }

    /// Makes the swap, or tells what the entry holds instead.
    ///
    /// Only a new entry gets `ttl`. A replaced one loses its expiry in the same step, so that the
    /// expiry of an old value can never take a newer one. The sweeper removes those.
    pub(super) async fn try_swap(
        &self,
        swap: &Swap,
        ttl: Option<Duration>,
    ) -> Result<Attempt, Error> {
        let _turn = self.write_turns.acquire().await;
        let name = swap.name.as_str();
        let is_swapped = match (&swap.expected, &swap.value) {
            (None, Some(value)) => {
                return match self.map.put_if_absent(name, value, ttl).await? {
                    None => Ok(Attempt::Swapped),
                    found => Ok(Attempt::Found(found)),
                };
            }
            (Some(expected), Some(value)) => {
                self.map.replace_if_same(name, expected, value).await?
            }
            (Some(expected), None) => self.map.remove_if_same(name, expected).await?,
            (None, None) => false,
        };
        if is_swapped {
            return Ok(Attempt::Swapped);
        }
        let mut values = self.map.get_together(&[name]).await?;
        Ok(Attempt::Found(values.pop().flatten()))
    }
}

/// Whether a partition that answered so has a checkpoint, and lacks nothing of `records`.
fn is_whole(found: &Answer, records: &[(Key, Record)], now: Seconds) -> bool {
    let mut pairs = records.iter().zip(&found.values);
    found.checkpoint.is_some()
        && pairs.all(|((key, record), value)| covers(value.as_deref(), key, record, now))
}

/// Outlasts the record's last second by the leeway, in case a reader's clock is behind.
fn time_to_live(record: &Record, now: Seconds) -> Option<Duration> {
    let left = (record.until()? + Duration::from_secs(1))
        .millis()
        .since(now.millis());
    (left < MAX_TTL).then(|| left + LEEWAY)
}
