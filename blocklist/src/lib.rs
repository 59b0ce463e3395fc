//! Blocklist stores behind one small trait. They know no event type.

mod config;
mod hazelcast;
mod memory;
mod redis;
mod remote;
mod store;

use std::sync::Arc;

pub use self::{
    config::{Config, StoreKind},
    redis::RedisConnection,
    store::{Blocklist, Error, Merge, Reading, ShardMerge, Store},
};
use self::{hazelcast::Hazelcast, memory::Memory, redis::Redis, remote::Remote};

/// Does no I/O: the first call connects. It must be called inside a Tokio runtime.
pub fn open(config: &Config) -> Result<Blocklist, Error> {
    config.check("blocklist").map_err(Error::Unavailable)?;
    Ok(match config.kind {
        StoreKind::Memory => memory(),
        StoreKind::Redis => Arc::new(Remote::new(Redis::new(config)?)),
        StoreKind::Hazelcast => Arc::new(Remote::new(Hazelcast::new(config))),
    })
}

/// An empty blocklist in this process.
pub fn memory() -> Blocklist {
    Arc::new(Memory::new())
}
