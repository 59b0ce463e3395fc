//! What the stores on a server have in common: text under a key, read in batches and changed by compare-and-set.

mod long_records;
mod reads;
mod sweep;
mod write;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use rescind_schemas::{Checkpoint, Finding, Key, Record, Seconds};

pub(crate) use self::write::{MAX_CONFLICTS, Swap, Write, contended, covers};
use self::{reads::Reads, sweep::Sweeper};
use crate::{Error, Merge, Reading, Store};

/// The entries to ask for at a time when walking a shard.
pub(crate) const PAGE_SIZE: u16 = 256;

/// The part that differs between servers.
#[async_trait]
pub(crate) trait Server: Send + Sync + 'static {
    /// A position in a walk through one shard.
    type Cursor: Send + Sync;

    async fn shards(&self) -> Result<usize, Error>;

    fn shard_of(key: &Key, shards: usize) -> usize;

    /// An answer for each question, in their order.
    async fn fetch(&self, questions: &[Question]) -> Result<Vec<Result<Answer, Error>>, Error>;

    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error>;

    /// Starts at the beginning if there is no cursor.
    async fn page(
        &self,
        shard: usize,
        cursor: Option<Self::Cursor>,
    ) -> Result<Page<Self::Cursor>, Error>;

    /// Makes those of the swaps whose expectation holds.
    async fn swap(&self, shard: usize, swaps: &[Swap]) -> Result<(), Error>;

    /// Whether an entry that is no record was left behind by a writer that died.
    fn is_abandoned(_name: &str, _now: Seconds) -> bool {
        false
    }

    fn interruptions(&self) -> u64;

    async fn inspect(&self) -> Result<Vec<Finding>, Error>;
}

/// Some keys of one shard.
pub(crate) struct Question {
    pub shard: usize,
    pub keys: Vec<Key>,
}

/// A shard's checkpoint and a value for each key, all from one instant.
pub(crate) struct Answer {
    pub checkpoint: Option<String>,
    pub values: Vec<Option<String>>,
}

pub(crate) struct Page<Cursor> {
    /// Names and values, not only of records.
    pub entries: Vec<(String, String)>,
    pub next: Option<Cursor>,
}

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
        let is_misplaced = |shard, (key, _): &(Key, Record)| S::shard_of(key, shards) != shard;
        // No reader would find such a record.
        if merge
            .shards
            .iter()
            .any(|it| it.shard >= shards || it.records.iter().any(|r| is_misplaced(it.shard, r)))
        {
            return Err(Error::Unavailable(format!(
                "a merge does not fit its {shards} shards"
            )));
        }
        self.server.merge(merge).await
    }

    /// Each unreadable record is an error of its own, and the walk goes on after it.
    fn scan(&self, shard: usize) -> BoxStream<'_, Result<Vec<(Key, Record)>, Error>> {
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

fn records_of(entries: &[(String, String)]) -> Vec<Result<Vec<(Key, Record)>, Error>> {
    let (mut records, mut errors) = (Vec::new(), Vec::new());
    for (key, text) in entries
        .iter()
        .filter_map(|(name, text)| Some((name.parse().ok()?, text)))
    {
        match parse_record(&key, text) {
            Ok(record) => records.push((key, record)),
            Err(error) => errors.push(Err(error)),
        }
    }
    (!records.is_empty())
        .then_some(Ok(records))
        .into_iter()
        .chain(errors)
        .collect()
}

fn parse_record(key: &Key, text: &str) -> Result<Record, Error> {
    serde_json::from_str(text).map_err(|_| Error::Unreadable(key.to_string()))
}

/// A shard that has none is incomplete.
pub(crate) fn parse_checkpoint(shard: usize, text: Option<&str>) -> Result<Checkpoint, Error> {
    text.map_or(Ok(Checkpoint::default()), serde_json::from_str)
        .map_err(|_| unreadable_checkpoint(shard))
}

pub(crate) fn unreadable_checkpoint(shard: usize) -> Error {
    Error::Unreadable(format!("for the checkpoint of shard {shard}"))
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("stored types have only text as keys")
}
