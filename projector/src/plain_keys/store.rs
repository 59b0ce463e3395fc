//! The Redis that holds the plain keys, and the records that they follow from.

use std::{sync::Arc, time::Duration};

use redis::{Cmd, FromRedisValue, pipe};
use rescind_blocklist::{RedisConnection, RedisFailure};
use rescind_journal::{Deliveries, Failure, Tally, Vitals};
use rescind_schemas::{Anchor, Digest, Issuer};

pub(super) struct Store {
    /// The action's.
    pub name: String,
    pub issuer: Issuer,
    /// How long `revocation:sub` lasts, from its event.
    pub revocation_lifetime: Duration,
    pub redis: RedisConnection,
    pub allow_eviction: bool,
    /// Of our own keys, which no reader needs.
    pub prefix: String,
    pub deliveries: Deliveries,
    pub vitals: Arc<Vitals>,
}

impl Store {
    pub fn key_of_record(&self, anchor: &Anchor) -> String {
        format!("{}:{}", self.prefix, anchor.key())
    }

    /// Offsets say nothing about another journal, or about another issuer.
    pub fn key_of_offsets(&self, journal_identity: &str) -> String {
        let origin = Digest::of(&[self.issuer.as_str().as_bytes(), journal_identity.as_bytes()]);
        format!("{}:offsets:v1:{origin}", self.prefix)
    }

    pub async fn ask<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Failure> {
        let replies = self.redis.run(pipe().add_command(command)).await;
        if replies.is_err() {
            self.deliveries.add(Tally::Retried, 1);
        }
        let reply = replies
            .map_err(RedisFailure::from)?
            .pop()
            .unwrap_or(redis::Value::Nil);
        Ok(redis::from_redis_value(reply)?)
    }
}
