//! The widespread plain keys, such as `account:disabled:<sub>`. They are state, and are rebuilt like a blocklist.

mod chunk;
mod state;

use std::{collections::BTreeMap, time::Duration};

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, cmd, pipe};
use rescind_blocklist::RedisConnection;
use rescind_journal::{Batch, Consumer, Failure, Journal, Positions};
use rescind_schemas::{Command, Digest, Issuer, Lane, Millis, Record, Seconds, Topic};
use rescind_trust::Directory;
use tokio::time::{Instant, sleep_until};

use self::chunk::Chunk;
use super::{
    ActionConfig,
    metrics::{Deliveries, Tally},
};

/// How often an idle writer looks whether Redis has lost something.
const PROBE: Duration = Duration::from_secs(1);

pub(super) struct PlainKeys {
    pub name: String,
    issuer: Issuer,
    lifetime: Duration,
    redis: RedisConnection,
    prefix: String,
    deliveries: Deliveries,
}

/// It resumes from the offsets that lie in Redis with the keys, never from its group.
pub(super) struct Writer<'a> {
    keys: &'a PlainKeys,
    journal: &'a Journal,
    /// The name of the hash of offsets.
    offsets: String,
    /// What that hash must have at least.
    marks: Positions,
    next_probe: Instant,
}

impl PlainKeys {
    pub fn open(name: &str, config: &ActionConfig, directory: &Directory) -> Result<Self, String> {
        let (issuer, (redis, prefix)) = (config.issuer(directory)?, config.redis(name)?);
        let lifetime = config
            .revocation_lifetime
            .map_or(issuer.token_horizon(), |span| span.0);
        if lifetime > issuer.token_horizon() {
            return Err(
                "revocation_lifetime: is longer than the issuer's max_token_lifetime".into(),
            );
        }
        let deliveries = Deliveries::new(name);
        Ok(Self {
            name: name.into(),
            issuer: issuer.iss.clone(),
            lifetime,
            redis,
            prefix,
            deliveries,
        })
    }

    pub fn writer<'a>(&'a self, journal: &'a Journal) -> Writer<'a> {
        Writer {
            keys: self,
            journal,
            offsets: String::new(),
            marks: Positions::new(),
            next_probe: Instant::now(),
        }
    }

    async fn ask<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Failure> {
        let replies = self.redis.run(pipe().add_command(command)).await;
        let reply = replies
            .inspect_err(|_| self.deliveries.add(Tally::Retried, 1))?
            .pop();
        Ok(redis::from_redis_value(reply.unwrap_or(redis::Value::Nil))?)
    }
}

impl Writer<'_> {
    /// Merges the records into those in Redis, rewrites their plain keys, and moves the offsets to `reached`.
    async fn write(&mut self, Chunk { records, reached }: &Chunk) -> Result<(), Failure> {
        let names: Vec<_> = records
            .keys()
            .map(|anchor| format!("{}:{}", self.keys.prefix, anchor.key()))
            .collect();
        loop {
            let stored: Vec<Option<String>> = if names.is_empty() {
                Vec::new()
            } else {
                self.keys.ask(cmd("MGET").arg(&names).take()).await?
            };
            let (mut keys, mut arguments) = (
                vec![self.offsets.clone()],
                vec![self.marks.len().to_string()],
            );
            for (lane, from) in &self.marks {
                arguments.extend([
                    lane.to_string(),
                    from.to_string(),
                    reached.get(lane).unwrap_or(from).to_string(),
                ]);
            }
            for (((anchor, record), name), stored) in records.iter().zip(&names).zip(stored) {
                let before: Record = stored
                    .as_deref()
                    .map(serde_json::from_str)
                    .transpose()?
                    .unwrap_or_default();
                let record = before.merge(record).pruned(Millis::now().seconds());
                let text = if record.is_empty() {
                    String::new()
                } else {
                    serde_json::to_string(&record)?
                };
                keys.push(name.clone());
                arguments.extend([stored.unwrap_or_default(), text, expiry(record.until())]);
                for (key, cause) in state::plain_keys(anchor, &record, self.keys.lifetime) {
                    let (value, until) = cause
                        .map(|(at, until)| (at.0.to_string(), until))
                        .unwrap_or_default();
                    keys.push(key);
                    arguments.extend(["*".into(), value, expiry(until)]);
                }
            }
            let script = cmd("EVAL")
                .arg(include_str!("write.lua"))
                .arg(keys.len())
                .arg(keys)
                .arg(arguments)
                .take();
            match self.keys.ask::<String>(script).await?.as_str() {
                "done" => break,
                // An anchor's commands may lie in any partition, so another member has written it meanwhile.
                "conflict" => {}
                _ => return Err("Redis has lost plain keys; writing them again".into()),
            }
        }
        self.marks.extend(reached);
        self.next_probe = Instant::now() + PROBE;
        Ok(())
    }
}

#[async_trait]
impl Consumer for Writer<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        // Offsets say nothing about another log, or about another issuer.
        let identity = self.journal.identity().await?;
        let source = Digest::of(&[self.keys.issuer.as_str().as_bytes(), identity.as_bytes()]);
        self.offsets = format!("{}:offsets:v1:{source}", self.keys.prefix);
        // So that a loss shows at offset zero too.
        for lane in lanes {
            self.keys
                .ask::<()>(
                    cmd("HSETNX")
                        .arg(&self.offsets)
                        .arg(lane.to_string())
                        .arg(0)
                        .take(),
                )
                .await?;
        }
        let stored: BTreeMap<String, i64> = self
            .keys
            .ask(cmd("HGETALL").arg(&self.offsets).take())
            .await?;
        let (starts, ends) = (
            self.journal.starts(&Topic::PROJECTED).await?,
            self.journal.ends(&Topic::PROJECTED).await?,
        );
        self.marks = lanes
            .iter()
            .map(|lane| (*lane, stored.get(&lane.to_string()).copied().unwrap_or(0)))
            .collect();
        if self
            .marks
            .iter()
            .any(|(lane, mark)| ends.get(lane).is_some_and(|end| mark > end))
        {
            self.keys
                .ask::<()>(cmd("DEL").arg(&self.offsets).take())
                .await?;
            return Err("the plain keys are ahead of the journal; writing them again".into());
        }
        Ok(self
            .marks
            .iter()
            .map(|(lane, mark)| (*lane, *mark.max(starts.get(lane).unwrap_or(&0))))
            .collect())
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut chunk = Chunk::default();
        let (mut written, mut skipped) = (0, 0);
        for entry in batch.entries.iter().filter(|entry| !entry.value.is_empty()) {
            tokio::task::coop::consume_budget().await;
            let command = entry.parse::<Command>();
            let command = command.inspect_err(|why| {
                tracing::warn!(action = self.keys.name, why, "passing over a record")
            });
            let ours = command
                .ok()
                .filter(|command| command.anchor.issuer == self.keys.issuer);
            let Some((record, anchor)) =
                ours.and_then(|it| Some((state::expressible(&it)?, it.anchor)))
            else {
                skipped += 1;
                continue;
            };
            chunk.add(entry.lane, entry.offset, anchor, record);
            written += 1;
            if let Some(full) = chunk.take_if_full() {
                self.write(&full).await?;
            }
        }
        chunk.reached.extend(&batch.reached);
        self.write(&chunk).await?;
        self.keys.deliveries.add(Tally::Delivered, written);
        self.keys.deliveries.add(Tally::Skipped, skipped);
        Ok(())
    }

    async fn alarm(&mut self) {
        sleep_until(self.next_probe).await;
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        self.write(&Chunk::default()).await
    }
}

/// As `write.lua` takes it.
fn expiry(until: Option<Seconds>) -> String {
    until.map_or(0, |last| last.0.saturating_add(1)).to_string()
}
