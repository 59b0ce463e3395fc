//! What a server has to offer for a blocklist to be kept on it.

use async_trait::async_trait;
use rescind_schemas::{Finding, Key, Seconds};

use crate::{Error, Merge};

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

    /// See [`Store::merge`](crate::Store::merge). Every record is known to belong to its shard.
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

/// Part of a walk through one shard.
pub(crate) struct Page<Cursor> {
    /// Names and values, not only of records.
    pub entries: Vec<(String, String)>,
    /// `None` at the end of the shard.
    pub next: Option<Cursor>,
}

/// A compare-and-set. `None` is no entry.
pub(crate) struct Swap {
    pub name: String,
    pub expected: Option<String>,
    pub value: Option<String>,
}
