//! Whether a full Redis would drop our keys. A missing key means "permit", and nothing shows the loss.

use rescind_schemas::Finding;

use super::{connection::RedisConnection, link::Info};
use crate::Error;

/// What we keep in a Redis.
#[derive(Clone, Copy)]
pub enum Stored {
    /// No key of it has a time to live, so the `volatile-*` policies leave it alone.
    Blocklist,
    /// Those of revocations have a time to live, so the `volatile-*` policies evict just them.
    PlainKeys,
}

impl RedisConnection {
    /// What is wrong with each primary's `maxmemory-policy`.
    pub async fn eviction(&self, stored: Stored) -> Result<Vec<Finding>, Error> {
        let policies = self.info("memory", "maxmemory_policy").await?;
        let findings = policies.into_iter().filter_map(|info| stored.judge(info));
        Ok(findings.collect())
    }
}

impl Stored {
    fn judge(self, Info { address, value }: Info) -> Option<Finding> {
        let (safe, table) = match self {
            Self::Blocklist => ("noeviction or volatile-lru", "the blocklist's section"),
            Self::PlainKeys => ("noeviction", "the action's `redis`"),
        };
        let Some(policy) = value else {
            return Some(Finding::warning(
                format!("Redis at {address} does not tell its maxmemory-policy"),
                format!("make sure that it is {safe}"),
            ));
        };
        let is_spared = matches!(self, Self::Blocklist) && policy.starts_with("volatile-");
        if policy == "noeviction" || is_spared {
            return None;
        }
        Some(Finding::fault(
            format!("Redis at {address} evicts keys when it is full (maxmemory-policy {policy})"),
            format!("set maxmemory-policy to {safe}, or allow_eviction = true in {table}"),
        ))
    }
}
