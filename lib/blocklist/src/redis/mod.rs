//! The blocklist in Redis. A shard is one hash that holds its records and its checkpoint, and has no time to live,
//! so that no eviction, failover or migration can part the two.

mod connection;
mod endpoints;
mod link;
mod merge;
mod sentinel;

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::{Cmd, Pipeline, Value};
use rescind_schemas::{Finding, Key, Seconds, setup::Mistakes};

pub use self::connection::RedisConnection;
pub(crate) use self::endpoints::Endpoints;
use crate::{
    Config, Error, Merge,
    remote::{Answer, PAGE_SIZE, Page, Question, Server, Swap},
};

const SHARDS: usize = 32;
const CHECKPOINT: &str = "checkpoint";

pub(crate) struct Redis {
    connection: RedisConnection,
    /// The name of each shard's hash.
    hashes: [String; SHARDS],
    /// Each shard's checkpoint as this process last wrote it.
    last_written: [Mutex<Option<String>>; SHARDS],
    allow_eviction: bool,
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

#[async_trait]
impl Server for Redis {
    type Cursor = String;

    async fn shards(&self) -> Result<usize, Error> {
        Ok(SHARDS)
    }

    fn shard_of(key: &Key, _: usize) -> usize {
        usize::from(key.0[0]) % SHARDS
    }

    async fn fetch(&self, questions: &[Question]) -> Result<Vec<Result<Answer, Error>>, Error> {
        let mut pipeline = Pipeline::with_capacity(questions.len());
        for Question { shard, keys } in questions {
            let mut command = Cmd::with_capacity(keys.len() + 3, keys.len() * 28 + 64);
            command
                .arg("HMGET")
                .arg(&self.hashes[*shard])
                .arg(CHECKPOINT);
            for key in keys {
                command.arg(&key.hex()[..]);
            }
            pipeline.add_command(command);
        }
        let answer = |reply| {
            let mut values = list(reply)?.into_iter().map(text);
            Ok(Answer {
                checkpoint: values.next().ok_or_else(unexpected)??,
                values: values.collect::<Result<_, _>>()?,
            })
        };
        let replies = self.connection.run_each(&pipeline).await?;
        Ok(replies
            .into_iter()
            .map(|reply| reply.map_err(unavailable).and_then(answer))
            .collect())
    }

    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error> {
        merge::merge(self, &merge).await
    }

    async fn page(&self, shard: usize, cursor: Option<String>) -> Result<Page<String>, Error> {
        let mut pipeline = Pipeline::new();
        let hash = self
            .hashes
            .get(shard)
            .ok_or_else(|| Error::Unavailable(format!("there is no shard {shard}")))?;
        pipeline
            .cmd("HSCAN")
            .arg(hash)
            .arg(cursor.as_deref().unwrap_or("0"))
            .arg("COUNT")
            .arg(PAGE_SIZE);
        let reply = self
            .connection
            .run(&pipeline)
            .await?
            .pop()
            .ok_or_else(unexpected)?;
        let [next, entries] = list(reply)?.try_into().map_err(|_| unexpected())?;
        let texts = list(entries)?
            .into_iter()
            .map(text)
            .collect::<Result<Vec<_>, _>>()?;
        let mut texts = texts.into_iter().flatten();
        let entries = std::iter::from_fn(|| texts.next().zip(texts.next())).collect();
        Ok(Page {
            entries,
            next: text(next)?.filter(|next| next != "0"),
        })
    }

    async fn swap(&self, shard: usize, swaps: &[Swap]) -> Result<(), Error> {
        merge::swap(self, shard, swaps).await
    }

    fn is_abandoned(name: &str, now: Seconds) -> bool {
        merge::is_abandoned_receipt(name, now)
    }

    fn interruptions(&self) -> u64 {
        self.connection.interruptions()
    }

    async fn inspect(&self) -> Result<Vec<Finding>, Error> {
        let finding = |(address, policy): (String, Option<String>)| match policy.as_deref() {
            _ if self.allow_eviction => None,
            Some("noeviction") => None,
            // These evict only keys with a time to live, which no shard has.
            Some(policy) if policy.starts_with("volatile-") => None,
            Some(policy) => Some(Finding::fault(
                format!(
                    "Redis at {address} evicts keys when it is full (maxmemory-policy {policy})"
                ),
                "set maxmemory-policy to noeviction or volatile-lru, or allow_eviction = true in the blocklist's section",
            )),
            None => Some(Finding::warning(
                format!("Redis at {address} does not tell its maxmemory-policy"),
                "make sure that it is noeviction or volatile-*",
            )),
        };
        Ok(self
            .connection
            .info("memory", "maxmemory_policy")
            .await?
            .into_iter()
            .filter_map(finding)
            .collect())
    }
}

fn list(reply: Value) -> Result<Vec<Value>, Error> {
    match reply {
        Value::Array(values) => Ok(values),
        _ => Err(unexpected()),
    }
}

/// A value that is not UTF-8 becomes a text that is no record either.
fn text(reply: Value) -> Result<Option<String>, Error> {
    match reply {
        Value::Nil => Ok(None),
        Value::BulkString(bytes) => Ok(Some(
            String::from_utf8(bytes).unwrap_or_else(|_| "\u{fffd}".into()),
        )),
        _ => Err(unexpected()),
    }
}

fn unexpected() -> Error {
    Error::Unavailable("Redis gave a reply of an unexpected shape".into())
}

fn unavailable(error: redis::RedisError) -> Error {
    Error::Unavailable(format!("Redis: {error}"))
}
