//! The blocklist in Redis. A shard is one hash that holds its records and its checkpoint, and has
//! no time to live, so that no eviction, failover or migration can part the two.

mod connection;
mod dialer;
mod endpoints;
mod link;
mod merge;
mod reply;
mod sentinel;
mod shards;

use async_trait::async_trait;
use redis::{Cmd, Pipeline, Value};
use rescind_schemas::{Finding, Key, Seconds};

pub use self::connection::RedisConnection;
pub(crate) use self::{endpoints::Endpoints, shards::Redis};
use self::{
    link::Info,
    reply::{list, text, unavailable, unexpected},
    shards::SHARDS,
};
use crate::{
    Error, Merge,
    remote::{Answer, PAGE_SIZE, Page, Question, Server, Swap},
};

const CHECKPOINT: &str = "checkpoint";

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
        let replies = self.connection.run_each(&pipeline).await?;
        Ok(replies
            .into_iter()
            .map(|reply| reply.map_err(unavailable).and_then(parse_answer))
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
        let mut replies = self.connection.run(&pipeline).await?;
        parse_page(replies.pop().ok_or_else(unexpected)?)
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
        let policies = self.connection.info("memory", "maxmemory_policy").await?;
        if self.allow_eviction {
            return Ok(Vec::new());
        }
        Ok(policies.into_iter().filter_map(judge_eviction).collect())
    }
}

/// The reply to `HMGET`: the checkpoint, and then a value for each key.
fn parse_answer(reply: Value) -> Result<Answer, Error> {
    let mut values = list(reply)?.into_iter();
    let checkpoint = values.next().ok_or_else(unexpected)?;
    Ok(Answer {
        checkpoint: text(checkpoint)?,
        values: values.map(text).collect::<Result<_, _>>()?,
    })
}

/// The reply to `HSCAN`: the next cursor, and then names and values in turn.
fn parse_page(reply: Value) -> Result<Page<String>, Error> {
    let [next, entries] = list(reply)?.try_into().map_err(|_| unexpected())?;
    let texts = list(entries)?
        .into_iter()
        .map(text)
        .collect::<Result<Vec<_>, _>>()?;
    let mut texts = texts.into_iter().flatten();
    let mut entries = Vec::new();
    while let (Some(name), Some(value)) = (texts.next(), texts.next()) {
        entries.push((name, value));
    }
    Ok(Page {
        entries,
        next: text(next)?.filter(|next| next != "0"),
    })
}

/// What is wrong with one primary's `maxmemory-policy`, if anything.
fn judge_eviction(Info { address, value }: Info) -> Option<Finding> {
    let Some(policy) = value else {
        return Some(Finding::warning(
            format!("Redis at {address} does not tell its maxmemory-policy"),
            "make sure that it is noeviction or volatile-*",
        ));
    };
    // The volatile policies evict only keys with a time to live, which no shard has.
    if policy == "noeviction" || policy.starts_with("volatile-") {
        return None;
    }
    Some(Finding::fault(
        format!("Redis at {address} evicts keys when it is full (maxmemory-policy {policy})"),
        "set maxmemory-policy to noeviction or volatile-lru, or allow_eviction = true in the blocklist's section",
    ))
}
