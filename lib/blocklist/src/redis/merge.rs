//! A merge into Redis.
//!
//! Records are merged here and written by compare-and-set, a bounded number at a time, so a merge
//! may take several *rounds*. A round is one pipeline, with one call of `merge.lua` for each shard
//! that is not done. Between two rounds the server may go back to an older state, and lose the
//! records of the first while the checkpoint looks the same as before.
//!
//! **Invariant: a shard's checkpoint advances only if the shard has all records of the merge.** It
//! holds because:
//!
//! 1. Redis runs a script as one step. The script writes the checkpoint only when no record is left
//!    to send or to try again, and in the same command as the last of them.
//! 2. Every earlier call counts itself in a *receipt*, an entry of the same hash that is named for
//!    this merge. Whatever takes the records of a call takes its count too, and the next call
//!    answers `LOST`.
//! 3. The script also answers `LOST` if the checkpoint is behind the offsets at which the merge
//!    begins, which shows the loss of an earlier merge.

use std::{sync::LazyLock, time::Duration};

use redis::{Cmd, Pipeline, Script, Value};
use rescind_schemas::{Digest, Key, Lost, Progress, Record, Seconds, Step};

use super::{
    reply::{list, text, unavailable, unexpected},
    shards::Redis,
};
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
        for work in &mut unfinished {
            work.refill(merge.now);
        }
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

/// For a sweep: one call, which leaves the checkpoint alone and needs no receipt.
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

/// What is left of one shard's part of a merge.
struct ShardWork<'a> {
    shard: usize,
    plan: Plan,
    unsent: &'a [(Key, Record)],
    /// What the next call tries: new records, and those that met a conflict.
    writes: Vec<Write<'a>>,
    is_done: bool,
}

impl<'a> ShardWork<'a> {
    fn new(redis: &Redis, merge: &Merge<'_>, lanes: &str, shard: &'a ShardMerge) -> Self {
        let believed = redis.last_written[shard.shard].lock().clone();
        let plan = Plan::new(merge, lanes, shard, believed);
        Self {
            shard: shard.shard,
            plan,
            unsent: &shard.records,
            writes: Vec::new(),
            is_done: false,
        }
    }

    fn refill(&mut self, now: Seconds) {
        let room = RECORDS_PER_CALL - self.writes.len();
        let (next, rest) = self.unsent.split_at(self.unsent.len().min(room));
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

    /// Takes in the script's answer, whose forms `merge.lua` describes.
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
            let was_set = found == Value::Int(1);
            if !was_set {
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
    forecast: Forecast,
}

/// Spares the script most of its work, if nobody else has written the checkpoint. The default
/// forecasts nothing.
#[derive(Default)]
struct Forecast {
    /// The checkpoint as this process left it.
    believed: String,
    /// What the plan makes of that.
    outcome: String,
}

impl Plan {
    fn new(merge: &Merge<'_>, lanes: &str, shard: &ShardMerge, believed: Option<String>) -> Self {
        if merge.lanes.is_empty() && shard.steps.is_empty() {
            return Self::default();
        }
        let steps: Vec<_> = shard.steps.iter().map(step_to_json).collect();
        let steps = steps.join(",");
        let forecast = believed.and_then(|believed| Forecast::new(merge, shard, believed));
        Self {
            json: format!("[{},{lanes},[{steps}]]", to_json(&merge.journal)),
            forecast: forecast.unwrap_or_default(),
        }
    }
}

impl Forecast {
    fn new(merge: &Merge<'_>, shard: &ShardMerge, believed: String) -> Option<Self> {
        let checkpoint = parse_checkpoint(shard.shard, Some(&believed)).ok()?;
        let advanced = checkpoint
            .advanced(merge.journal, merge.lanes, &shard.steps)
            .ok()?;
        Some(Self {
            believed,
            outcome: to_json(&advanced),
        })
    }
}

/// In the form that `advanced` in `merge.lua` reads.
fn step_to_json(step: &Step) -> String {
    let Step {
        lane,
        from,
        to,
        progress,
    } = step;
    match progress {
        Progress::Applied => to_json(&(lane, from, to, "applied")),
        Progress::Complete { as_of, waiting } if waiting.is_empty() => {
            to_json(&(lane, from, to, "complete", as_of))
        }
        Progress::Complete { as_of, waiting } => {
            to_json(&(lane, from, to, "complete", as_of, waiting))
        }
        Progress::Incomplete => to_json(&(lane, from, to, "incomplete")),
        Progress::Noted(note) => to_json(&(lane, from, to, "noted", note)),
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
        let forecast = &self.plan.forecast;
        command.arg(&forecast.believed).arg(&forecast.outcome);
        for swap in &self.swaps {
            command
                .arg(&swap.name)
                .arg(swap.expected.as_deref().unwrap_or_default())
                .arg(swap.value.as_deref().unwrap_or_default());
        }
        command
    }
}

/// One reply for each call, in their order.
async fn run(redis: &Redis, calls: &[Call<'_>]) -> Result<Vec<Value>, Error> {
    let mut pipeline = Pipeline::with_capacity(calls.len());
    for call in calls {
        pipeline.add_command(call.command(redis, "EVALSHA", SCRIPT.get_hash()));
    }
    let mut replies = redis.connection.run_each(&pipeline).await?;

    // A server forgets its scripts when it restarts. EVAL teaches exactly the one that has
    // forgotten.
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
    let repeated = redis.connection.run_each(&pipeline).await?;
    for (reply, second) in forgotten.into_iter().zip(repeated) {
        *reply = second;
    }
    replies
        .into_iter()
        .collect::<Result<_, _>>()
        .map_err(unavailable)
}
