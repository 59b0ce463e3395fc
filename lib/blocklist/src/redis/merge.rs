//! A merge, in rounds. Each round is one pipeline, with one call of `merge.lua` for each shard that is not done.

use std::{sync::LazyLock, time::Duration};

use redis::{Cmd, Pipeline, Script, Value};
use rescind_schemas::{Digest, Key, Lost, Progress, Record, Seconds, Step};

use super::{Redis, list, text, unavailable, unexpected};
use crate::{
    Error, Merge, ShardMerge,
    remote::{Swap, Write, parse_checkpoint, to_json, unreadable_checkpoint},
};

const SOURCE: &str = include_str!("merge.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

/// Redis serves nobody else while a script runs.
const RECORDS_PER_CALL: usize = 128;
const RECEIPT: &str = "merge:";
/// Far longer than a merge takes. Removing a receipt too early only makes its merge fail.
const RECEIPT_LIFE: Duration = Duration::from_secs(3600);

pub(super) async fn merge(redis: &Redis, merge: &Merge<'_>) -> Result<(), Error> {
    let receipt = format!("{RECEIPT}{}:{}", merge.now.0, Digest::random());
    let lanes = to_json(&merge.lanes);
    let mut unfinished: Vec<_> = merge
        .shards
        .iter()
        .map(|shard| ShardWork::new(redis, merge, &lanes, shard))
        .collect();
    let mut round = 0;
    while !unfinished.is_empty() {
        unfinished
            .iter_mut()
            .for_each(|work| work.refill(merge.now));
        let calls: Vec<_> = unfinished
            .iter()
            .map(|work| work.call(&receipt, round))
            .collect();
        let replies = run(redis, &calls).await?;
        for (work, reply) in unfinished.iter_mut().zip(replies) {
            work.settle(redis, reply)?;
        }
        unfinished.retain(|work| !work.is_done);
        round += 1;
    }
    Ok(())
}

pub(super) async fn swap(redis: &Redis, shard: usize, swaps: &[Swap]) -> Result<(), Error> {
    let call = Call {
        shard,
        plan: &Plan::default(),
        receipt: "",
        round: 0,
        is_last: true,
        swaps: swaps.iter().collect(),
    };
    run(redis, &[call]).await.map(drop)
}

pub(super) fn is_abandoned_receipt(name: &str, now: Seconds) -> bool {
    let started = name
        .strip_prefix(RECEIPT)
        .and_then(|rest| rest.split(':').next()?.parse().ok());
    started.is_some_and(|started| Seconds(started) + RECEIPT_LIFE < now)
}

struct ShardWork<'a> {
    shard: usize,
    plan: Plan,
    unsent: &'a [(Key, Record)],
    writes: Vec<Write<'a>>,
    is_done: bool,
}

impl<'a> ShardWork<'a> {
    fn new(redis: &Redis, merge: &Merge<'_>, lanes: &str, shard: &'a ShardMerge) -> Self {
        let plan = Plan::new(
            merge,
            lanes,
            shard,
            redis.last_written[shard.shard].lock().clone(),
        );
        Self {
            shard: shard.shard,
            plan,
            unsent: &shard.records,
            writes: Vec::new(),
            is_done: false,
        }
    }

    fn refill(&mut self, now: Seconds) {
        let (next, rest) = self
            .unsent
            .split_at(self.unsent.len().min(RECORDS_PER_CALL - self.writes.len()));
        self.writes
            .extend(next.iter().map(|record| Write::new(record, now)));
        self.unsent = rest;
    }

    fn call<'b>(&'b self, receipt: &'b str, round: usize) -> Call<'b> {
        let swaps = self.writes.iter().map(|write| &write.swap).collect();
        Call {
            shard: self.shard,
            plan: &self.plan,
            receipt,
            round,
            is_last: self.unsent.is_empty(),
            swaps,
        }
    }

    fn settle(&mut self, redis: &Redis, reply: Value) -> Result<(), Error> {
        let found = match reply {
            Value::SimpleString(word) if word == "LOST" => return Err(Lost.into()),
            Value::SimpleString(word) if word == "UNREADABLE" => {
                return Err(unreadable_checkpoint(self.shard));
            }
            Value::BulkString(_) => {
                *redis.last_written[self.shard].lock() = text(reply)?;
                self.is_done = true;
                return Ok(());
            }
            Value::Okay => {
                self.writes.clear();
                self.is_done = self.unsent.is_empty();
                return Ok(());
            }
            reply => list(reply)?,
        };
        if found.len() != self.writes.len() {
            return Err(unexpected());
        }
        for (write, found) in std::mem::take(&mut self.writes).into_iter().zip(found) {
            if found != Value::Int(1) {
                self.writes.extend(write.after(text(found)?)?);
            }
        }
        Ok(())
    }
}

/// How to advance a checkpoint. The default leaves it alone.
#[derive(Default)]
struct Plan {
    json: String,
    /// The checkpoint as this process left it, and what becomes of that. Empty if there is no telling.
    believed: String,
    outcome: String,
}

impl Plan {
    fn new(merge: &Merge<'_>, lanes: &str, shard: &ShardMerge, believed: Option<String>) -> Self {
        if merge.lanes.is_empty() && shard.steps.is_empty() {
            return Self::default();
        }
        let step = |Step {
                        lane,
                        from,
                        to,
                        progress,
                    }: &Step| match progress {
            Progress::Applied => to_json(&(lane, from, to, "applied")),
            Progress::Complete { as_of, waiting } if waiting.is_empty() => {
                to_json(&(lane, from, to, "complete", as_of))
            }
            Progress::Complete { as_of, waiting } => {
                to_json(&(lane, from, to, "complete", as_of, waiting))
            }
            Progress::Incomplete => to_json(&(lane, from, to, "incomplete")),
            Progress::Noted(note) => to_json(&(lane, from, to, "noted", note)),
        };
        let steps = shard.steps.iter().map(step).collect::<Vec<_>>().join(",");
        let forecast = believed.and_then(|believed| {
            let checkpoint = parse_checkpoint(shard.shard, Some(&believed)).ok()?;
            Some((
                believed,
                to_json(
                    &checkpoint
                        .advanced(merge.journal, merge.lanes, &shard.steps)
                        .ok()?,
                ),
            ))
        });
        let (believed, outcome) = forecast.unwrap_or_default();
        Self {
            json: format!("[{},{lanes},[{steps}]]", to_json(&merge.journal)),
            believed,
            outcome,
        }
    }
}

/// The script's arguments, which it describes.
struct Call<'a> {
    shard: usize,
    plan: &'a Plan,
    receipt: &'a str,
    round: usize,
    is_last: bool,
    swaps: Vec<&'a Swap>,
}

impl Call<'_> {
    fn command(&self, redis: &Redis, name: &str, script: &str) -> Cmd {
        let mut command = redis::cmd(name);
        command.arg(script).arg(1).arg(&redis.hashes[self.shard]);
        command
            .arg(&self.plan.json)
            .arg(self.receipt)
            .arg(self.round)
            .arg(u8::from(self.is_last));
        command.arg(&self.plan.believed).arg(&self.plan.outcome);
        for Swap {
            name,
            expected,
            value,
        } in &self.swaps
        {
            command
                .arg(name)
                .arg(expected.as_deref().unwrap_or_default())
                .arg(value.as_deref().unwrap_or_default());
        }
        command
    }
}

async fn run(redis: &Redis, calls: &[Call<'_>]) -> Result<Vec<Value>, Error> {
    let mut pipeline = Pipeline::with_capacity(calls.len());
    for call in calls {
        pipeline.add_command(call.command(redis, "EVALSHA", SCRIPT.get_hash()));
    }
    let mut replies = redis.connection.run_each(&pipeline).await?;

    // A server forgets its scripts when it restarts. EVAL teaches exactly the one that has forgotten.
    pipeline.clear();
    let mut forgotten = Vec::new();
    for (call, reply) in calls.iter().zip(&mut replies) {
        if reply
            .as_ref()
            .is_err_and(|error| error.code() == Some("NOSCRIPT"))
        {
            pipeline.add_command(call.command(redis, "EVAL", SOURCE));
            forgotten.push(reply);
        }
    }
    for (reply, second) in forgotten
        .into_iter()
        .zip(redis.connection.run_each(&pipeline).await?)
    {
        *reply = second;
    }
    replies
        .into_iter()
        .collect::<Result<_, _>>()
        .map_err(unavailable)
}
