//! The blocklist in Redis. A shard is one hash that holds its records and its checkpoint, and has
//! no time to live, so that no eviction, failover or migration can part the two.

mod connection;
mod dialer;
mod endpoints;
mod eviction;
mod link;
mod merge;
mod reply;
mod sentinel;
mod shards;

use async_trait::async_trait;
use redis::{Cmd, Pipeline, Value};
use rescind_schemas::{Finding, Key, Seconds};

pub use self::{connection::RedisConnection, eviction::Stored};
pub(crate) use self::{endpoints::Endpoints, shards::Redis};
use self::{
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
        let findings = self.connection.eviction(Stored::Blocklist).await?;
        if self.allow_eviction {
            return Ok(Vec::new());
        }
        Ok(findings)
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
