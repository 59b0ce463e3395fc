//! Where the shards are in Redis, and what this process remembers of them.

use parking_lot::Mutex;
use rescind_schemas::setup::Mistakes;

use super::connection::RedisConnection;
use crate::Config;

pub(super) const SHARDS: usize = 32;

pub(crate) struct Redis {
    pub(super) connection: RedisConnection,
    /// The name of each shard's hash.
    pub(super) hashes: [String; SHARDS],
    /// Each shard's checkpoint as this process last wrote it.
    pub(super) last_written: [Mutex<Option<String>>; SHARDS],
    pub(super) allow_eviction: bool,
}

impl Redis {
    pub fn new(config: &Config) -> Result<Self, Mistakes> {
        Ok(Self {
            connection: RedisConnection::new(config)?,
            hashes: std::array::from_fn(|shard| format!("{}:v1:{{{shard}}}", config.prefix)),
            last_written: Default::default(),
            allow_eviction: config.allow_eviction,
        })
    }
}
