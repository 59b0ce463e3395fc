//! The commands that are sent to an application's Redis.

use redis::{Cmd, FromRedisValue, cmd, pipe};
use rescind_blocklist::{RedisConnection, RedisFailure};

use crate::Fault;

/// Commands in one round trip.
const CHUNK: usize = 256;
const CHECK_REDIS: &str =
    "check that the action's redis is up, has memory left, and lets its user use these keys";

pub(super) struct Store(pub RedisConnection);

/// A list of sessions, as it was when it was read.
pub(super) struct Index {
    pub key: String,
    kind: IndexKind,
    pub members: Vec<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum IndexKind {
    Set,
    SortedSet,
    List,
}

#[derive(Debug, thiserror::Error)]
#[error("the index is a {0}, not a set, a sorted set or a list")]
struct WrongType(String);

impl Store {
    /// `None` if there is no such key.
    pub async fn index(&self, key: &str) -> Result<Option<Index>, Fault> {
        let redis_type: String = self.ask(cmd("TYPE").arg(key).take()).await?;
        let (kind, read) = match redis_type.as_str() {
            "none" => return Ok(None),
            "set" => (IndexKind::Set, cmd("SMEMBERS").arg(key).take()),
            "zset" => (
                IndexKind::SortedSet,
                cmd("ZRANGE").arg(key).arg(0).arg(-1).take(),
            ),
            "list" => (
                IndexKind::List,
                cmd("LRANGE").arg(key).arg(0).arg(-1).take(),
            ),
            _ => return Err(Fault::lasting(WrongType(redis_type))),
        };
        Ok(Some(Index {
            key: key.into(),
            kind,
            members: self.ask(read).await?,
        }))
    }

    /// Takes only the index's `members` out, so a login since it was read stays listed.
    pub async fn unlist(&self, index: &Index) -> Result<(), Fault> {
        let key = &index.key;
        let removals = index.members.iter().map(|member| match index.kind {
            IndexKind::Set => cmd("SREM").arg(key).arg(member).take(),
            IndexKind::SortedSet => cmd("ZREM").arg(key).arg(member).take(),
            IndexKind::List => cmd("LREM").arg(key).arg(0).arg(member).take(),
        });
        self.ask_each::<()>(removals.collect()).await.map(drop)
    }

    /// Applies `DEL` or `EXISTS` to each key, and says how many were there. Each has a command of
    /// its own, since they may lie on different nodes.
    pub async fn count(&self, command: &str, keys: &[String]) -> Result<usize, Fault> {
        let commands = keys.iter().map(|key| cmd(command).arg(key).take());
        let replies = self.ask_each::<usize>(commands.collect()).await?;
        Ok(replies.into_iter().sum())
    }

    pub async fn ask<T: FromRedisValue + Default>(&self, command: Cmd) -> Result<T, Fault> {
        Ok(self
            .ask_each(vec![command])
            .await?
            .pop()
            .unwrap_or_default())
    }

    async fn ask_each<T: FromRedisValue>(&self, commands: Vec<Cmd>) -> Result<Vec<T>, Fault> {
        let mut replies = Vec::new();
        for chunk in commands.chunks(CHUNK) {
            let mut pipeline = pipe();
            for command in chunk {
                pipeline.add_command(command.clone());
            }
            let answered = self.0.run(&pipeline).await.map_err(RedisFailure::from);
            for reply in answered.map_err(|error| Fault::passing(error).with_remedy(CHECK_REDIS))? {
                // Without the parser's words, which would quote a session's id.
                let parsed = redis::from_redis_value(reply);
                replies.push(parsed.map_err(|_| Fault::lasting(UnexpectedReply))?);
            }
        }
        Ok(replies)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the answer is not one that Redis gives")]
struct UnexpectedReply;
