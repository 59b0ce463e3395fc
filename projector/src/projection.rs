//! One blocklist as a consumer of commands.
//!
//! A missing entry means "permit", so a gate has to know when a blocklist is whole. A *lane* is a
//! partition of `commands` or `holds`, and a *shard* a part of the store that can be lost alone.
//!
//! **Invariant: where a shard's checkpoint says "complete as of T" for a lane, the shard has every
//! command of that lane whose message was acknowledged before T.** It holds because:
//!
//! 1. T is the time of a [`Round`], which says how far each lane has to be read for it. It is
//!    written only once all of that is applied, and all that the lanes held at the last resume.
//! 2. Records and their checkpoint are lost together, and a write is refused if the checkpoint has
//!    gone back (see [`Shards`]). So a projector resumes from the checkpoints, never from its group.
//! 3. On resuming, a checkpoint's offsets are believed only as far as its time bears them out (see
//!    [`recovery`]), and not at all if they are another journal's (see [`Foreign`]).
//! 4. Where none of this can be shown, the checkpoint says "incomplete", and its note says why.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_trait::async_trait;
use rescind_journal::{Batch, Consumer, Entry, Failure, Journal, Positions, Unreadable};
use rescind_schemas::{Key, LEEWAY, Lane, Millis, Note, Progress, Topic};
use tokio::time::{Instant, timeout_at};
use tracing::Span;

use crate::{
    Config,
    change::{Change, changes},
    kept::Kept,
    metrics::Metrics,
    recovery::{self, ShardOffsets, offset_in},
    retention::took_only_expired,
    rounds::{Report, Reports, Round},
    shards::{Records, Shards},
    takeover::Foreign,
};

/// How often the checkpoints are written even without a new round, since writing is how a loss is noticed.
const PROBE: Duration = Duration::from_secs(1);

pub(crate) struct Projection<'a> {
    journal: &'a Journal,
    blocklist: &'a Kept,
    config: &'a Config,
    horizon: Duration,
    reports: Reports,
    shards: Shards,
    /// For each shard and lane, the offset below which it is known to have every command.
    known_below: ShardOffsets,
    /// How far each of our lanes is applied to all shards.
    applied_to: Positions,
    /// Where every lane ended at the last resume. What lies below is a backlog, and no measure of latency.
    backlog_ends: Positions,
    /// The round to write once it is reached. A newer one does not replace it, or a busy log would stay ahead for ever.
    goal: Option<Arc<Round>>,
    /// The last refill of the journal that has been read again, or that came before the last resume.
    refilled_at: Millis,
    /// The latest time by which it has dropped expired fields.
    latest_clock: Millis,
    /// While there is one, nothing is applied.
    foreign: Option<Foreign>,
    /// The next resume is not to look for another journal's checkpoints, but to replace them.
    is_taking_over: bool,
    token_lifetimes: BTreeMap<Key, u32>,
    must_resume: bool,
    next_probe: Instant,
    metrics: Metrics,
}

impl<'a> Projection<'a> {
    pub fn new(
        journal: &'a Journal,
        blocklist: &'a Kept,
        config: &'a Config,
        horizon: Duration,
        reports: Reports,
    ) -> Self {
        Self {
            journal,
            blocklist,
            config,
            horizon,
            reports,
            shards: Shards::new(blocklist.store.clone()),
            known_below: Vec::new(),
            applied_to: Positions::new(),
            backlog_ends: Positions::new(),
            goal: None,
            refilled_at: Millis::now() - LEEWAY,
            latest_clock: Millis(0),
            foreign: None,
            is_taking_over: false,
            token_lifetimes: BTreeMap::new(),
            must_resume: false,
            next_probe: Instant::now(),
            metrics: Metrics::new(&blocklist.name),
        }
    }

    /// Finds out how much each shard really has, and says so there if that is less than it claims.
    async fn recover(&mut self, lanes: &[Lane]) -> Result<(), Failure> {
        let checkpoints = self.blocklist.store.checkpoints().await?;
        // Before the journal is asked anything, so that gates are warned even while it is down.
        let kept = self.shards.kept(&checkpoints);
        let mut own_work = self.own_work();
        recovery::limit(&mut own_work, &kept);
        self.fall_back_to(kept, "the blocklist has lost entries")
            .await?;

        let identity = self.journal.identity().await?;
        self.backlog_ends = self.journal.ends(&Topic::PROJECTED).await?;
        self.shards.set_all_lanes(&self.backlog_ends);
        if let Some(first) = checkpoints.first() {
            self.token_lifetimes = first.note.token_lifetimes.clone();
        }
        if std::mem::take(&mut self.is_taking_over) {
            self.foreign = None;
        } else if !self
            .foreign
            .as_ref()
            .is_some_and(Foreign::is_known_to_have_more)
        {
            self.foreign = Foreign::find(self.journal, &identity, &checkpoints).await?;
        }
        if let Some(foreign) = &self.foreign {
            self.shards.adopt(&foreign.journal, lanes, &checkpoints);
            return Ok(());
        }
        self.shards.adopt(&identity, lanes, &checkpoints);

        let mut usable = recovery::within(self.shards.written().to_vec(), &self.backlog_ends);
        let mut why = "the journal has lost entries that the blocklist has";
        let (now, times) = (Millis::now(), recovery::times(&usable, &checkpoints));
        if times.into_iter().fold(self.latest_clock, Millis::max) > now + LEEWAY {
            recovery::limit(&mut usable, &[]);
            why = "the clock has gone back, and entries may have been dropped too early";
        }
        self.fall_back_to(usable.clone(), why).await?;
        self.latest_clock = now;
        self.known_below =
            recovery::believed(self.journal, usable, &checkpoints, &own_work).await?;
        Ok(())
    }

    /// How far this process knows each shard to have been given every command.
    fn own_work(&self) -> ShardOffsets {
        let mut own_work = self.known_below.clone();
        for (lane, offset) in own_work.iter_mut().flatten() {
            *offset = offset_in(&self.applied_to, *lane).max(*offset);
        }
        own_work
    }

    async fn fall_back_to(&mut self, lower: ShardOffsets, why: &str) -> Result<(), Failure> {
        let shards = self.shards.fall_back_to(lower).await?;
        if shards > 0 {
            tracing::warn!(blocklist = self.blocklist.name, shards, "{why}; rebuilding");
            self.metrics.rebuilds.add(1, &self.metrics.label);
        }
        Ok(())
    }

    /// Moves `applied_to` past what retention has taken, unless that still mattered.
    async fn skip_expired(&mut self) -> Result<(), Failure> {
        let mut missing = Vec::new();
        for (lane, start) in self.journal.starts(&Topic::PROJECTED).await? {
            let Some(next) = self.applied_to.get_mut(&lane).filter(|next| **next < start) else {
                continue;
            };
            *next = start;
            let is_accepted = start <= offset_in(&self.config.accept_missing, lane);
            if !is_accepted
                && !took_only_expired(self.journal, lane, start, self.horizon, Millis::now())
                    .await?
            {
                missing.push(format!("{lane} = {start}"));
            }
        }
        self.metrics
            .missing
            .record(missing.len() as u64, &self.metrics.label);
        if missing.is_empty() {
            return Ok(());
        }
        // Nothing below the start has been applied, and the next resume must not think so.
        self.applied_to.clear();
        self.fail(format!(
            "retention has taken commands that may still matter, so the blocklist cannot be completed: \
             write them again with `rescind reconcile`, then set projector.accept_missing = {{ {} }}",
            missing.join(", ")
        ))
        .await
    }

    /// Sorts the commands that some shard lacks into records for it.
    async fn collect(&mut self, entries: &[Entry]) -> Result<Collected, Failure> {
        let share = entries.len() / self.shards.count().max(1);
        let mut collected = Collected::default();
        for (entry, change) in entries.iter().zip(changes(entries).await?) {
            let Change {
                key,
                record,
                arrived_at,
            } = match change {
                Ok(Some(change)) => change,
                Ok(None) => continue,
                Err(why) => {
                    self.pass_over(entry, &why).await?;
                    continue;
                }
            };
            let shard = self.shards.shard_of(&key);
            if entry.offset < offset_in(&self.known_below[shard], entry.lane) {
                continue;
            }
            if entry.offset >= offset_in(&self.backlog_ends, entry.lane) {
                collected.arrivals.push(arrived_at);
                collected.spans.extend(self.span_of(entry));
            }
            let records = collected
                .records
                .entry(shard)
                .or_insert_with(|| HashMap::with_capacity(share));
            let merged = records.entry(key).or_default();
            *merged = if merged.is_empty() {
                record
            } else {
                record.merge(merged)
            };
        }
        Ok(collected)
    }

    /// Only junk may be passed over. A later release's command may be a revocation.
    async fn pass_over(&mut self, entry: &Entry, why: &Unreadable) -> Result<(), Failure> {
        let (lane, next) = (entry.lane, entry.offset + 1);
        if entry.is_of_a_later_release() && offset_in(&self.config.accept_missing, lane) < next {
            let problem = format!(
                "{why}, and seems to be a later release's command: upgrade, \
                 or pass over it with projector.accept_missing = {{ {lane} = {next} }}"
            );
            return self.fail(problem).await;
        }
        tracing::warn!(blocklist = self.blocklist.name, %why, "passing over a record");
        self.metrics.unreadable.add(1, &self.metrics.label);
        Ok(())
    }

    fn span_of(&self, entry: &Entry) -> Option<Span> {
        entry.trace.as_ref()?;
        let span = tracing::info_span!(
            "project",
            blocklist = self.blocklist.name,
            otel.status_code = tracing::field::Empty
        );
        entry.adopt(&span);
        span.in_scope(|| {});
        Some(span)
    }

    /// Makes a round the goal, unless it shows that what has been read or dropped cannot be relied on.
    fn aim_at(&mut self, round: Arc<Round>) {
        let is_refilled = round.refilled_at > self.refilled_at;
        if is_refilled {
            self.refilled_at = round.refilled_at;
            (self.known_below, self.applied_to) = (Vec::new(), Positions::new());
        }
        let now = Millis::now();
        self.must_resume = is_refilled || self.latest_clock > now + LEEWAY;
        self.latest_clock = self.latest_clock.max(now);
        // A round from before the clock went back would vouch for the future.
        if self.goal.is_none() && round.as_of <= now + LEEWAY {
            self.goal = Some(round);
        }
    }

    /// Says in every shard that our lanes are complete as of the goal, if it is reached.
    async fn vouch(&mut self) -> Result<(), Failure> {
        let has_passed = |ends: &Positions| {
            self.applied_to
                .iter()
                .all(|(lane, next)| *next >= offset_in(ends, *lane))
        };
        // After a loss, a round from before it would vouch for less than gates have already enforced.
        let is_reached =
            |goal: &mut Arc<Round>| has_passed(&goal.ends) && has_passed(&self.backlog_ends);
        let Some(round) = self.goal.take_if(is_reached) else {
            return Ok(());
        };
        for lane in round.ends.keys() {
            self.backlog_ends.entry(*lane).or_default();
        }
        self.shards.set_all_lanes(&self.backlog_ends);
        self.token_lifetimes.extend(&round.token_lifetimes);
        let progress = Progress::Complete {
            as_of: round.as_of,
            waiting: round.waiting.clone(),
        };
        let note = self.note(round.problem.clone(), false);
        self.shards.mark(&self.applied_to, &progress, note).await?;
        self.next_probe = Instant::now() + PROBE;
        Ok(())
    }

    /// Calls every shard incomplete, so that gates answer 503 and can say why.
    async fn block(&mut self, problem: String) -> Result<(), Failure> {
        let note = self.note(Some(problem), true);
        Ok(self
            .shards
            .mark_in_place(&Progress::Incomplete, note)
            .await?)
    }

    async fn fail(&mut self, problem: String) -> Result<(), Failure> {
        self.block(problem.clone()).await?;
        Err(problem.into())
    }

    /// Also tells the log and the metrics.
    fn note(&self, problem: Option<String>, is_blocking: bool) -> Note {
        let earlier = std::mem::replace(&mut *self.blocklist.problem.lock(), problem.clone());
        match &problem {
            Some(new) if is_blocking && problem != earlier => {
                tracing::error!(blocklist = self.blocklist.name, "{new}")
            }
            Some(new) if problem != earlier => {
                tracing::info!(blocklist = self.blocklist.name, "{new}")
            }
            _ => {}
        }
        self.metrics
            .blocked
            .record(is_blocking.into(), &self.metrics.label);
        Note {
            problem,
            token_lifetimes: self.token_lifetimes.clone(),
            rebuilt: self.blocklist.is_rebuild,
        }
    }
}

#[derive(Default)]
struct Collected {
    records: Records,
    /// Of the commands that are no backlog.
    arrivals: Vec<Millis>,
    spans: Vec<Span>,
}

#[async_trait]
impl Consumer for Projection<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.blocklist.is_written.store(false, Ordering::Relaxed);
        (self.goal, self.must_resume) = (None, false);
        let findings = self.blocklist.store.inspect().await?;
        if let Some(fault) = findings.into_iter().find(|finding| finding.fault) {
            return Err(fault.to_string().into());
        }
        self.recover(lanes).await?;
        self.reports.mark_changed();
        self.applied_to.clear();
        if self.foreign.is_some() {
            self.known_below.clear();
            return Ok(Positions::new());
        }
        for &lane in lanes {
            let slowest = self
                .known_below
                .iter()
                .map(|known| offset_in(known, lane))
                .min();
            self.applied_to.insert(lane, slowest.unwrap_or(0));
        }
        self.skip_expired().await?;
        self.blocklist.is_written.store(true, Ordering::Relaxed);
        Ok(self.applied_to.clone())
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        let Collected {
            records,
            arrivals,
            spans,
        } = self.collect(&batch.entries).await?;
        self.shards.complete_as_of = self.blocklist.complete_as_of();
        self.latest_clock = self.latest_clock.max(Millis::now());
        let written = self.shards.apply(records, &batch.reached).await;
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
        self.applied_to.extend(&batch.reached);
        self.vouch().await
    }

    async fn alarm(&mut self) {
        let _ = timeout_at(self.next_probe, self.reports.changed()).await;
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        let report = self.reports.borrow_and_update().clone();
        if let Report::Stalled(problem) | Report::Blocked(problem) = &report {
            self.goal = None;
            let is_told = self.blocklist.problem.lock().as_deref() == Some(problem);
            if is_told && Instant::now() < self.next_probe {
                return Ok(());
            }
        }
        self.next_probe = Instant::now() + PROBE;
        if let Some(foreign) = &mut self.foreign {
            if let Some(problem) = foreign
                .obstacle(&self.blocklist.store, self.journal, &report)
                .await?
            {
                return self.block(problem).await;
            }
            let (blocklist, journal) = (&self.blocklist.name, &foreign.journal);
            tracing::warn!(
                blocklist,
                journal,
                "taking over the blocklist of another journal"
            );
            (self.is_taking_over, self.must_resume) = (true, true);
            return Ok(());
        }
        match report {
            Report::Nothing => Ok(()),
            Report::Round(round) => {
                self.aim_at(round);
                if self.must_resume {
                    Ok(())
                } else {
                    self.vouch().await
                }
            }
            Report::Stalled(problem) => {
                let note = self.note(Some(problem.to_string()), false);
                Ok(self.shards.mark_in_place(&Progress::Applied, note).await?)
            }
            Report::Blocked(problem) => self.block(problem.to_string()).await,
        }
    }

    fn must_resume(&self) -> bool {
        self.must_resume
    }
}
