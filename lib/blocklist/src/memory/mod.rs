//! The blocklist in this process's memory: one shard, in 256 stripes chosen by a key's first byte.
//!
//! A writer locks one stripe at a time, for one record or for one pass over the stripe, so a reader
//! hardly waits.

mod stripe;
mod table;

use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering},
};

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::{RwLock, RwLockUpgradableReadGuard};
use rescind_schemas::{Checkpoint, Finding, Key, Record, Seconds};
use tokio::task::yield_now;

use self::stripe::Stripe;
use crate::{Error, Merge, Reading, Store};

const RECORDS_PER_TURN: usize = 256;
/// All 256 in about half a minute.
const STRIPES_PER_SWEEP: usize = 8;

pub(crate) struct Memory {
    checkpoint: RwLock<Arc<Checkpoint>>,
    stripes: [RwLock<Stripe>; 256],
    next_to_sweep: AtomicU8,
}

impl Memory {
    pub fn new() -> Self {
        let stripes = std::array::from_fn(|_| RwLock::default());
        Self {
            checkpoint: RwLock::default(),
            stripes,
            next_to_sweep: AtomicU8::new(0),
        }
    }

    fn stripe(&self, key: &Key) -> &RwLock<Stripe> {
        &self.stripes[usize::from(key.0[0])]
    }
}

#[async_trait]
impl Store for Memory {
    async fn read(&self, keys: &[Key]) -> Result<Reading, Error> {
        // First, so that it cannot cover a record that is written after that record was looked for.
        let checkpoints = vec![(0, self.checkpoint.read().clone())];
        let mut records = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let found = self.stripe(key).read().get(key);
            if let Some(record) = found {
                records.push((index, record));
            }
        }
        Ok(Reading {
            records,
            checkpoints,
        })
    }

    async fn checkpoints(&self) -> Result<Vec<Arc<Checkpoint>>, Error> {
        Ok(vec![self.checkpoint.read().clone()])
    }

    fn shard_of(&self, _: &Key, _: usize) -> usize {
        0
    }

    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error> {
        for shard in merge.shards {
            for (count, (key, record)) in (1_usize..).zip(shard.records) {
                self.stripe(&key).write().merge(key, record, merge.now);
                if count.is_multiple_of(RECORDS_PER_TURN) {
                    yield_now().await;
                }
            }
            if !merge.lanes.is_empty() || !shard.steps.is_empty() {
                let current = self.checkpoint.upgradable_read();
                let next = current.advanced(merge.journal, merge.lanes, &shard.steps)?;
                if next != **current {
                    *RwLockUpgradableReadGuard::upgrade(current) = Arc::new(next);
                }
            }
        }
        Ok(())
    }

    fn scan(&self, _: usize) -> BoxStream<'_, Result<Vec<(Key, Record)>, Error>> {
        let page = move |index: usize| async move {
            yield_now().await;
            let page = self.stripes[index].read().all();
            (!page.is_empty()).then_some(Ok(page))
        };
        stream::iter(0..self.stripes.len()).filter_map(page).boxed()
    }

    async fn sweep(&self, now: Seconds) -> Result<(), Error> {
        for _ in 0..STRIPES_PER_SWEEP {
            let next = self.next_to_sweep.fetch_add(1, Ordering::Relaxed);
            self.stripes[usize::from(next)].write().prune(now);
            yield_now().await;
        }
        Ok(())
    }

    fn interruptions(&self) -> Option<u64> {
        None
    }

    async fn inspect(&self) -> Result<Vec<Finding>, Error> {
        Ok(Vec::new())
    }
}
