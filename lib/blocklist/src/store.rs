//! What every blocklist store can do.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use rescind_schemas::{Checkpoint, Finding, Key, Lane, Lost, Record, Seconds, Step};

pub type Blocklist = Arc<dyn Store>;

/// A map from keys to records, in shards. A shard is what can be lost alone, so each has its own checkpoint.
///
/// Every call ends within seconds, and a lost connection is mended unaided.
#[async_trait]
pub trait Store: Send + Sync {
    /// The records under `keys`, each read at one instant with the checkpoint of its shard.
    async fn read(&self, keys: &[Key]) -> Result<Reading, Error>;

    /// One for each shard, by its number. A shard that has none gives the default, which is incomplete.
    async fn checkpoints(&self) -> Result<Vec<Arc<Checkpoint>>, Error>;

    /// `shards` is the number of checkpoints.
    fn shard_of(&self, key: &Key, shards: usize) -> usize;

    /// Merges each shard's records and then advances its checkpoint, which never covers a record that it lacks.
    /// After an error, any of the shards may have been written.
    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error>;

    /// Every record of one shard, in pages. One that is written meanwhile may be missed, and any may be repeated.
    fn scan(&self, shard: usize) -> BoxStream<'_, Result<Vec<(Key, Record)>, Error>>;

    /// Frees a bounded part of what has expired. It is called about once a second, and finds all in time.
    async fn sweep(&self, now: Seconds) -> Result<(), Error>;

    /// How often the connection has been in doubt, after which the server may have gone back to
    /// an older state. `None` for a store that cannot go back.
    fn interruptions(&self) -> Option<u64>;

    /// Settings of the server under which entries could vanish unnoticed. With a fault, nothing may trust the store.
    async fn inspect(&self) -> Result<Vec<Finding>, Error>;
}

#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// Each record that exists, with the index of its key.
    pub records: Vec<(usize, Record)>,
    /// The checkpoint of each shard that was read, with its number. An unchanged one is the same `Arc` as before.
    pub checkpoints: Vec<(usize, Arc<Checkpoint>)>,
}

#[derive(Clone, Debug)]
pub struct Merge<'a> {
    /// The journal's identity, and all its lanes of commands and holds: see [`Checkpoint::advanced`].
    pub journal: &'a str,
    pub lanes: &'a [Lane],
    /// At most one for each shard.
    pub shards: Vec<ShardMerge>,
    /// Fields that have expired by then are dropped.
    pub now: Seconds,
}

#[derive(Clone, Debug, Default)]
pub struct ShardMerge {
    pub shard: usize,
    /// No key twice.
    pub records: Vec<(Key, Record)>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the blocklist is unavailable: {0}")]
    Unavailable(String),
    #[error(transparent)]
    Lost(#[from] Lost),
    /// It may be a newer release's, so it is neither trusted nor overwritten.
    #[error("the blocklist's entry {0} is in no format that this release knows")]
    Unreadable(String),
}
