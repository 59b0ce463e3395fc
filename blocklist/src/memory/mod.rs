//! The blocklist in this process's memory: one shard, in 65,536 small buckets chosen by a key's first two bytes.
//!
//! A writer holds a lock for one bucket's work at a time, and nothing is ever rehashed, so a reader hardly waits.

mod bucket;

use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering},
};

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::{RwLock, RwLockUpgradableReadGuard};
use rescind_schemas::{Checkpoint, Finding, Key, Record, Seconds};
use tokio::task::yield_now;

use self::bucket::Bucket;
use crate::{Error, Merge, Reading, Store};

const RECORDS_PER_TURN: usize = 256;
/// All 256 in about half a minute.
const STRIPES_PER_SWEEP: usize = 8;

pub(crate) struct Memory {
    checkpoint: RwLock<Arc<Checkpoint>>,
    /// By a key's first byte. Each is empty until it is written to, and then has a bucket for each second byte.
    stripes: [RwLock<Vec<Bucket>>; 256],
    next_to_sweep: AtomicU8,
}

impl Memory {
    pub fn new() -> Self {
        let stripes = std::array::from_fn(|_| RwLock::default());
        Self { checkpoint: RwLock::default(), stripes, next_to_sweep: AtomicU8::new(0) }
    }

    fn get(&self, key: &Key) -> Option<Record> {
        self.stripes[usize::from(key.0[0])].read().get(usize::from(key.0[1]))?.get(key)
    }

    fn add(&self, key: &Key, record: Record, now: Seconds) {
        let mut stripe = self.stripes[usize::from(key.0[0])].write();
        stripe.resize_with(256, Bucket::default);
        stripe[usize::from(key.0[1])].merge(key, record, now);
    }
}

#[async_trait]
impl Store for Memory {
    async fn read(&self, keys: &[Key]) -> Result<Reading, Error> {
        // First, so that it cannot cover a record that is written after that record was looked for.
        let checkpoints = vec![(0, self.checkpoint.read().clone())];
        let records = keys.iter().enumerate().filter_map(|(index, key)| Some((index, self.get(key)?))).collect();
        Ok(Reading { records, checkpoints })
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
                self.add(&key, record, merge.now);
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
        let page = move |first: u8| async move {
            yield_now().await;
            let stripe = &self.stripes[usize::from(first)];
            let mut page = Vec::new();
            for second in 0..=u8::MAX {
                page.extend(stripe.read().get(usize::from(second)).into_iter().flat_map(|it| it.all([first, second])));
            }
            (!page.is_empty()).then_some(Ok(page))
        };
        stream::iter(0..=u8::MAX).filter_map(page).boxed()
    }

    async fn sweep(&self, now: Seconds) -> Result<(), Error> {
        for _ in 0..STRIPES_PER_SWEEP {
            let stripe = &self.stripes[usize::from(self.next_to_sweep.fetch_add(1, Ordering::Relaxed))];
            for second in 0..256 {
                let mut stripe = stripe.write();
                let Some(bucket) = stripe.get_mut(second) else { break };
                bucket.prune(now);
            }
            yield_now().await;
        }
        Ok(())
    }

    async fn inspect(&self) -> Result<Vec<Finding>, Error> {
        Ok(Vec::new())
    }
}
