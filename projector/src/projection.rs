//! One blocklist as a consumer of commands. It resumes from the checkpoints in the store, never from its group.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use rescind_blocklist::{Merge, ShardMerge};
use rescind_journal::{Batch, Consumer, Failure, Journal, Positions};
use rescind_schemas::{Checkpoint, Key, Lane, Millis, Progress, Record, Step, Topic};
use tokio::time::{Instant, timeout_at};

use crate::{
    Config, Target,
    change::{Change, changes},
    metrics::Metrics,
    retention::took_only_expired,
    rounds::{Latest, Round},
};

/// How often the checkpoints are written even without a new round, since writing is how a loss is noticed.
const PROBE: Duration = Duration::from_secs(1);

pub(crate) struct Projection<'a> {
    journal: &'a Journal,
    target: &'a Target,
    config: &'a Config,
    horizon: Duration,
    working: &'a AtomicBool,
    identity: String,
    /// Where every lane ended at the last resume. What lies below is a backlog, and no measure of latency.
    backlog_ends: Positions,
    /// For each shard, how far it has each of our lanes.
    marks: Vec<Positions>,
    /// How far each of our lanes is applied to all shards.
    reached: Positions,
    rounds: Latest,
    /// The round to stamp once it is reached. A newer one does not replace it, or a busy log would stay ahead for ever.
    goal: Option<Arc<Round>>,
    next_probe: Instant,
    metrics: Metrics,
}

impl<'a> Projection<'a> {
    pub fn new(
        journal: &'a Journal,
        (target, working): &'a (Target, AtomicBool),
        config: &'a Config,
        horizon: Duration,
        rounds: Latest,
    ) -> Self {
        Self {
            journal,
            target,
            config,
            horizon,
            working,
            identity: String::new(),
            backlog_ends: Positions::new(),
            marks: Vec::new(),
            reached: Positions::new(),
            rounds,
            goal: None,
            next_probe: Instant::now(),
            metrics: Metrics::new(&target.name),
        }
    }

    /// Takes each shard's marks from the store, and says so there if it has less than we gave it.
    async fn recover(&mut self, lanes: &[Lane]) -> Result<(), Failure> {
        let checkpoints = self.target.store.checkpoints().await?;
        // Before the journal is asked anything, so that gates are warned even while it is down.
        self.fall_back_to(
            self.marks
                .iter()
                .zip(&checkpoints)
                .map(|it| self.kept(it))
                .collect(),
        )
        .await?;

        self.identity = self.journal.identity().await?;
        self.backlog_ends = self.journal.ends(&Topic::PROJECTED).await?;
        let stored = |it: &Arc<Checkpoint>| {
            lanes
                .iter()
                .map(|&lane| (lane, it.position(lane)))
                .collect()
        };
        self.marks = checkpoints.iter().map(stored).collect();
        let mut usable: Vec<_> = self
            .marks
            .iter()
            .zip(&checkpoints)
            .map(|it| self.kept(it))
            .collect();
        // An offset past the end is one of another log too.
        usable
            .iter_mut()
            .flatten()
            .filter(|(lane, to)| **to > at(&self.backlog_ends, **lane))
            .for_each(|it| *it.1 = 0);
        self.fall_back_to(usable).await
    }

    /// How much of `marks` a shard still has. Offsets of another log say nothing about this one.
    fn kept(&self, (marks, checkpoint): (&Positions, &Arc<Checkpoint>)) -> Positions {
        let stored = |lane| {
            if checkpoint.journal == self.identity {
                checkpoint.position(lane)
            } else {
                0
            }
        };
        marks
            .iter()
            .map(|(&lane, &mark)| (lane, mark.min(stored(lane))))
            .collect()
    }

    /// Lowers each shard's marks, and calls it incomplete in the lanes where that is a step back.
    async fn fall_back_to(&mut self, marks: Vec<Positions>) -> Result<(), Failure> {
        let correction = |(shard, (lower, given)): (usize, (&Positions, &Positions))| {
            let behind = lower.iter().filter(|(lane, to)| **to < at(given, **lane));
            let steps: Vec<_> = behind
                .map(|(&lane, &to)| Step {
                    lane,
                    from: to,
                    to,
                    progress: Progress::Incomplete,
                })
                .collect();
            (!steps.is_empty()).then_some(ShardMerge {
                shard,
                records: Vec::new(),
                steps,
            })
        };
        let corrections: Vec<_> = marks
            .iter()
            .zip(&self.marks)
            .enumerate()
            .filter_map(correction)
            .collect();
        let lost = corrections.len();
        self.write(corrections).await?;
        self.marks = marks;
        if lost > 0 {
            tracing::warn!(
                blocklist = self.target.name,
                shards = lost,
                "the blocklist has lost entries; rebuilding"
            );
            self.metrics.rebuilds.add(1, &self.metrics.label);
        }
        Ok(())
    }

    /// Moves `reached` past what retention has taken, unless that still mattered.
    async fn skip_expired(&mut self) -> Result<(), Failure> {
        let mut missing = Positions::new();
        for (lane, start) in self.journal.starts(&Topic::PROJECTED).await? {
            let Some(next) = self.reached.get_mut(&lane).filter(|next| **next < start) else {
                continue;
            };
            *next = start;
            let accepted = self
                .config
                .accept_missing
                .get(&lane)
                .is_some_and(|accepted| start <= *accepted);
            if !accepted
                && !took_only_expired(self.journal, lane, start, self.horizon, Millis::now())
                    .await?
            {
                missing.insert(lane, start);
            }
        }
        self.metrics
            .missing
            .record(missing.len() as u64, &self.metrics.label);
        if missing.is_empty() {
            return Ok(());
        }
        let void = |marks: &Positions| {
            let step = |&lane| Step {
                lane,
                from: at(marks, lane),
                to: at(marks, lane),
                progress: Progress::Incomplete,
            };
            missing.keys().map(step).collect()
        };
        let shards = self.marks.iter().enumerate();
        self.write(
            shards
                .map(|(shard, marks)| ShardMerge {
                    shard,
                    records: Vec::new(),
                    steps: void(marks),
                })
                .collect(),
        )
        .await?;
        let starts: Vec<_> = missing
            .iter()
            .map(|(lane, start)| format!("{lane} = {start}"))
            .collect();
        Err(format!(
            "retention has taken commands that may still matter, so the blocklist cannot be completed: \
             send their messages through again, then set projector.accept_missing = {{ {} }}",
            starts.join(", ")
        )
        .into())
    }

    /// Says in every shard that our lanes are complete as of the goal, if it is reached.
    async fn stamp(&mut self) -> Result<(), Failure> {
        let has_passed = |ends: &Positions| {
            self.reached
                .iter()
                .all(|(lane, next)| *next >= at(ends, *lane))
        };
        // The backlog too: after a loss, an old round would vouch for less than gates have already enforced.
        let is_reached =
            |goal: &mut Arc<Round>| has_passed(&goal.ends) && has_passed(&self.backlog_ends);
        let Some(round) = self.goal.take_if(is_reached) else {
            return Ok(());
        };
        for lane in round.ends.keys() {
            self.backlog_ends.entry(*lane).or_default();
        }
        let progress = Progress::Complete {
            as_of: round.as_of,
            waiting: round.waiting.clone(),
        };
        let stamp = |(shard, marks): (usize, &Positions)| {
            let step = |(&lane, &to): (&Lane, &i64)| Step {
                lane,
                from: at(marks, lane),
                to,
                progress: progress.clone(),
            };
            ShardMerge {
                shard,
                records: Vec::new(),
                steps: self.reached.iter().map(step).collect(),
            }
        };
        if !self.reached.is_empty() {
            self.write(self.marks.iter().enumerate().map(stamp).collect())
                .await?;
        }
        self.next_probe = Instant::now() + PROBE;
        Ok(())
    }

    async fn write(&mut self, shards: Vec<ShardMerge>) -> Result<(), Failure> {
        if shards.is_empty() {
            return Ok(());
        }
        let moves: Vec<_> = shards
            .iter()
            .flat_map(|it| it.steps.iter().map(|step| (it.shard, step.lane, step.to)))
            .collect();
        let lanes: Vec<Lane> = self.backlog_ends.keys().copied().collect();
        let merge = Merge {
            journal: &self.identity,
            lanes: &lanes,
            shards,
            now: Millis::now().seconds(),
        };
        self.target.store.merge(merge).await?;
        for (shard, lane, to) in moves {
            self.marks[shard]
                .entry(lane)
                .and_modify(|mark| *mark = to.max(*mark));
        }
        Ok(())
    }
}

#[async_trait]
impl Consumer for Projection<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.working.store(false, Ordering::Relaxed);
        if let Some(fault) = self
            .target
            .store
            .inspect()
            .await?
            .into_iter()
            .find(|finding| finding.fault)
        {
            return Err(fault.to_string().into());
        }
        self.recover(lanes).await?;
        let slowest = |lane| {
            self.marks
                .iter()
                .map(|marks| at(marks, lane))
                .min()
                .unwrap_or(0)
        };
        self.reached = lanes.iter().map(|&lane| (lane, slowest(lane))).collect();
        self.skip_expired().await?;
        self.goal = None;
        self.rounds.mark_changed();
        self.working.store(true, Ordering::Relaxed);
        Ok(self.reached.clone())
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut records = BTreeMap::<usize, HashMap<Key, Record>>::new();
        let share = batch.entries.len() / self.marks.len().max(1);
        let (mut arrivals, mut spans) = (Vec::new(), Vec::new());
        for (entry, change) in batch.entries.iter().zip(changes(&batch.entries).await?) {
            let Change {
                key,
                record,
                arrived_at,
            } = match change {
                Ok(Some(change)) => change,
                Ok(None) => continue,
                Err(why) => {
                    tracing::warn!(blocklist = self.target.name, why, "passing over a record");
                    self.metrics.unreadable.add(1, &self.metrics.label);
                    continue;
                }
            };
            let shard = self.target.store.shard_of(&key, self.marks.len());
            if entry.offset < at(&self.marks[shard], entry.lane) {
                continue;
            }
            if entry.offset >= at(&self.backlog_ends, entry.lane) {
                arrivals.push(arrived_at);
                if entry.trace.is_some() {
                    let span = tracing::info_span!(
                        "project",
                        blocklist = self.target.name,
                        otel.status_code = tracing::field::Empty
                    );
                    entry.adopt(&span);
                    span.in_scope(|| {});
                    spans.push(span);
                }
            }
            let merged = records
                .entry(shard)
                .or_insert_with(|| HashMap::with_capacity(share))
                .entry(key)
                .or_default();
            *merged = if merged.is_empty() {
                record
            } else {
                record.merge(merged)
            };
        }

        let merge = |(shard, records): (usize, HashMap<Key, Record>)| {
            let step = |(&lane, &to): (&Lane, &i64)| Step {
                lane,
                from: at(&self.marks[shard], lane),
                to,
                progress: Progress::Applied,
            };
            ShardMerge {
                shard,
                records: records.into_iter().collect(),
                steps: batch.reached.iter().map(step).collect(),
            }
        };
        let written = self.write(records.into_iter().map(merge).collect()).await;
        for span in spans {
            // A span ends when it is last left.
            span.record("otel.status_code", written.is_err().then_some("error"))
                .in_scope(|| {});
        }
        written?;
        let now = Millis::now();
        for arrived_at in arrivals {
            self.metrics
                .delay
                .record(now.since(arrived_at).as_secs_f64(), &self.metrics.label);
        }
        self.reached.extend(&batch.reached);
        self.stamp().await
    }

    async fn alarm(&mut self) {
        if self.goal.is_some() {
            return std::future::pending().await;
        }
        let _ = timeout_at(self.next_probe, self.rounds.changed()).await;
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        self.next_probe = Instant::now() + PROBE;
        self.goal = self.rounds.borrow_and_update().clone();
        self.stamp().await
    }
}

fn at(positions: &Positions, lane: Lane) -> i64 {
    positions.get(&lane).copied().unwrap_or(0)
}
