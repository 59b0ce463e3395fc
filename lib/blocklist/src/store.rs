//! What every blocklist store can do, and what it guarantees.
//!
//! A reader takes a missing key for "not revoked". But a store is a cache: it can be emptied, be
//! restored from a snapshot, or fail over to a replica that lags. A key that was lost must not look
//! like one that was never written.
//!
//! So a store is divided into *shards*, the parts that can be lost alone, and each shard holds a
//! [`Checkpoint`] beside its records. The checkpoint says up to which offset each *lane*, a
//! partition of one of the journal's topics, has been applied to the shard.
//!
//! **Invariant: a checkpoint never covers a record that its shard lacks.** It holds because:
//!
//! 1. A checkpoint is stored with its records, so whatever loses them loses it too.
//! 2. [`Store::merge`] writes the records first. It advances the checkpoint only if they are all
//!    still there, and the shard still has the offsets from which the writer goes on.
//! 3. [`Store::read`] gives no record that is older than the checkpoint that comes with it.
//!
//! An older checkpoint is still true, but of an earlier time. Noticing that a store has gone back
//! is the job of [`Watch`](crate::Watch).

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use rescind_schemas::{Checkpoint, Finding, Key, Lane, Lost, Record, Seconds, Step};

/// A store of any kind, shared by all who read or write it in this process.
pub type Blocklist = Arc<dyn Store>;

/// A map from keys to records, in shards. A shard is what can be lost alone, so each has its own
/// checkpoint.
///
/// Every call ends within seconds, and a lost connection is mended unaided.
#[async_trait]
pub trait Store: Send + Sync {
    /// The records under `keys`, each read at one instant with the checkpoint of its shard.
    async fn read(&self, keys: &[Key]) -> Result<Reading, Error>;

    /// One for each shard, by its number. A shard that has none gives the default, which is
    /// incomplete.
    async fn checkpoints(&self) -> Result<Vec<Arc<Checkpoint>>, Error>;

    /// The number of the shard that holds `key`. `shards` is the number of checkpoints.
    fn shard_of(&self, key: &Key, shards: usize) -> usize;

    /// Merges each shard's records and then advances its checkpoint, which never covers a record
    /// that it lacks. After an error, any of the shards may have been written.
    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error>;

    /// Every record of one shard, in pages. One that is written meanwhile may be missed, and any
    /// may be repeated.
    fn scan(&self, shard: usize) -> BoxStream<'_, Result<Vec<(Key, Record)>, Error>>;

    /// Frees a bounded part of what has expired. It is called about once a second, and finds all in
    /// time.
    async fn sweep(&self, now: Seconds) -> Result<(), Error>;

    /// How often the connection has been in doubt, after which the server may have gone back to
    /// an older state. `None` for a store that cannot go back.
    fn interruptions(&self) -> Option<u64>;

    /// Settings of the server under which entries could vanish unnoticed. With a fault, nothing may
    /// trust the store.
    async fn inspect(&self) -> Result<Vec<Finding>, Error>;
}

/// What [`Store::read`] found. A key without a record means something only with its checkpoint.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// Each record that exists, with the index of its key.
    pub records: Vec<(usize, Record)>,
    /// The checkpoint of each shard that was read, with its number. An unchanged one is the same
    /// `Arc` as before.
    pub checkpoints: Vec<(usize, Arc<Checkpoint>)>,
}

/// One write: records, and the progress through the journal that they stand for.
#[derive(Clone, Debug)]
pub struct Merge<'a> {
    /// The journal's identity. A checkpoint of another journal is started anew.
    pub journal: &'a str,
    /// All partitions of commands and holds: see [`Checkpoint::advanced`]. With no lanes and no
    /// steps, checkpoints are left alone.
    pub lanes: &'a [Lane],
    /// At most one for each shard.
    pub shards: Vec<ShardMerge>,
    /// Fields that have expired by then are dropped.
    pub now: Seconds,
}

/// One shard's part of a [`Merge`].
#[derive(Clone, Debug, Default)]
pub struct ShardMerge {
    /// Its number, which [`Store::shard_of`] must give for every key in `records`.
    pub shard: usize,
    /// Each is merged with what the shard has under its key. No key may come twice.
    pub records: Vec<(Key, Record)>,
    /// How the checkpoint moves once the records are in.
    pub steps: Vec<Step>,
}

/// Why a call to a store failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The server gave no usable answer, for this reason. Calling again is safe.
    #[error("the blocklist is unavailable: {0}")]
    Unavailable(String),
    /// A shard has gone back since the writer last saw it, so its checkpoint was not advanced.
    #[error(transparent)]
    Lost(#[from] Lost),
    /// The entry of this name may be a newer release's, so it is neither trusted nor overwritten.
    #[error("the blocklist's entry {0} is in no format that this release knows")]
    Unreadable(String),
}

/// An [`Error`] of a Redis that an action uses, in words that do not blame the blocklist.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RedisFailure(String);

impl From<Error> for RedisFailure {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(why) => Self(why),
            other => Self(other.to_string()),
        }
    }
}
