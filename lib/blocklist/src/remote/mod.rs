//! What the stores on a server have in common: text under a key, read in batches and changed by
//! compare-and-set.

mod format;
mod long_records;
mod reads;
mod server;
mod sweep;
mod write;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use rescind_schemas::{Checkpoint, Finding, Key, Record, Seconds};

use self::{format::parse_record, reads::Reads, sweep::Sweeper};
pub(crate) use self::{
    format::{parse_checkpoint, to_json, unreadable_checkpoint},
    server::{Answer, PAGE_SIZE, Page, Question, Server, Swap},
    write::{MAX_CONFLICTS, Write, contended, covers},
};
use crate::{Error, Merge, Reading, Store};

/// Makes a [`Store`] of any [`Server`].
pub(crate) struct Remote<S: Server> {
    server: Arc<S>,
    reads: Reads<S>,
    sweeper: tokio::sync::Mutex<Sweeper<S>>,
}

impl<S: Server> Remote<S> {
    pub fn new(server: S) -> Self {
        let server = Arc::new(server);
        Self {
            reads: Reads::start(server.clone()),
            sweeper: Sweeper::new(server.clone()).into(),
            server,
        }
    }
}

#[async_trait]
impl<S: Server> Store for Remote<S> {
    async fn read(&self, keys: &[Key]) -> Result<Reading, Error> {
        self.reads.read(keys).await
    }

    async fn checkpoints(&self) -> Result<Vec<Arc<Checkpoint>>, Error> {
        self.reads.checkpoints().await
    }

    fn shard_of(&self, key: &Key, shards: usize) -> usize {
        S::shard_of(key, shards)
    }

    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error> {
        let shards = self.server.shards().await?;
        for part in &merge.shards {
            // No reader would find a record that is in another shard than its key's.
            let has_misplaced = part
                .records
                .iter()
                .any(|(key, _)| S::shard_of(key, shards) != part.shard);
            if part.shard >= shards || has_misplaced {
                return Err(Error::Unavailable(format!(
                    "a merge does not fit its {shards} shards"
                )));
            }
        }
        self.server.merge(merge).await
    }

    /// Each unreadable record is an error of its own, and the walk goes on after it.
    fn scan(&self, shard: usize) -> BoxStream<'_, Result<Vec<(Key, Record)>, Error>> {
        // The state is `None` once the walk is over, and `Some(None)` before its first page.
        let pages = stream::unfold(Some(None), move |cursor| async move {
            Some(match self.server.page(shard, cursor?).await {
                Ok(page) => (records_of(&page.entries), page.next.map(Some)),
                Err(error) => (vec![Err(error)], None),
            })
        });
        pages.flat_map(stream::iter).boxed()
    }

    async fn sweep(&self, now: Seconds) -> Result<(), Error> {
        self.sweeper.lock().await.sweep(now).await
    }

    fn interruptions(&self) -> Option<u64> {
        Some(self.server.interruptions())
    }

    async fn inspect(&self) -> Result<Vec<Finding>, Error> {
        self.server.inspect().await
    }
}

/// The readable records of a page as one item, and then an error for each unreadable one.
fn records_of(entries: &[(String, String)]) -> Vec<Result<Vec<(Key, Record)>, Error>> {
    let mut records = Vec::new();
    let mut items = Vec::new();
    for (name, text) in entries {
        // Checkpoints and a merge's own entries are not named by a key.
        let Ok(key) = name.parse::<Key>() else {
            continue;
        };
        match parse_record(&key, text) {
            Ok(record) => records.push((key, record)),
            Err(error) => items.push(Err(error)),
        }
    }
    if !records.is_empty() {
        items.insert(0, Ok(records));
    }
    items
}
