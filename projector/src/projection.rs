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
//! 3. An offset alone proves nothing, since a journal can be restored and grow past it again. But
//!    what it grows by was appended after T. So on resuming, all that was appended since T is
//!    applied again, whatever the offset says.
//! 4. Where none of this can be shown, the checkpoint says "incomplete", and its note says why.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_trait::async_trait;
use rescind_journal::{Batch, Consumer, Entry, Failure, Journal, Positions};
use rescind_schemas::{Checkpoint, Key, LEEWAY, Lane, Millis, Note, Progress, Topic};
use tokio::time::{Instant, timeout_at};
use tracing::Span;

use crate::{
    change::{Change, changes},
    metrics::Metrics,
    retention::took_only_expired,
    rounds::{Report, Reports, Round},
    shards::{Records, Shards},
    takeover::unaccounted_entries,
    target::{Config, Kept},
};

/// How often the checkpoints are written even without a new round, since writing is how a loss is noticed.
const PROBE: Duration = Duration::from_secs(1);
/// How far the journal's clock may be behind a projector's, for rule 3.
const CLOCK_SKEW: Duration = Duration::from_secs(2);

pub(crate) struct Projection<'a> {
    journal: &'a Journal,
    target: &'a Kept,
    config: &'a Config,
    horizon: Duration,
    reports: Reports,
    shards: Shards,
    /// For each shard and lane, the offset below which it is known to have every command.
    known_below: Vec<Positions>,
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
    foreign: Option<Foreign>,
    token_lifetimes: BTreeMap<Key, u32>,
    must_resume: bool,
    next_probe: Instant,
    metrics: Metrics,
}

/// The store was built from another journal, and nothing is applied until that is settled.
struct Foreign {
    journal: String,
    /// How many of its entries this journal lacks, once that is known. It is remembered, because
    /// the store's next restart takes the evidence away.
    unaccounted: Option<usize>,
    is_taken_over: bool,
}

impl<'a> Projection<'a> {
    pub fn new(
        journal: &'a Journal,
        target: &'a Kept,
        config: &'a Config,
        horizon: Duration,
        reports: Reports,
    ) -> Self {
        Self {
            journal,
            target,
            config,
            horizon,
            reports,
            shards: Shards::new(target.store.clone()),
            known_below: Vec::new(),
            applied_to: Positions::new(),
            backlog_ends: Positions::new(),
            goal: None,
            refilled_at: Millis::now() - LEEWAY,
            latest_clock: Millis(0),
            foreign: None,
            token_lifetimes: BTreeMap::new(),
            must_resume: false,
            next_probe: Instant::now(),
            metrics: Metrics::new(&target.name),
        }
    }

    /// Finds out how much each shard really has, and says so there if that is less than it claims.
    async fn recover(&mut self, lanes: &[Lane]) -> Result<(), Failure> {
        let checkpoints = self.target.store.checkpoints().await?;
        // Before the journal is asked anything, so that gates are warned even while it is down.
        let own_work = self.shards.kept(&checkpoints);
        self.fall_back_to(
            own_work.clone(),
            "the blocklist has lost entries; rebuilding",
        )
        .await?;

        let identity = self.journal.identity().await?;
        self.backlog_ends = self.journal.ends(&Topic::PROJECTED).await?;
        self.shards.set_all_lanes(&self.backlog_ends);
        self.note_foreign_journal(&identity, &checkpoints).await?;
        let journal = self
            .foreign
            .as_ref()
            .map_or(&identity, |foreign| &foreign.journal);
        self.shards.adopt(journal, lanes, &checkpoints);
        if let Some(first) = checkpoints.first() {
            self.token_lifetimes = first.note.token_lifetimes.clone();
        }
        if self.foreign.is_some() {
            return Ok(());
        }

        let now = Millis::now();
        let clock_went_back =
            self.latest_clock.max(latest_time_in(lanes, &checkpoints)) > now + LEEWAY;
        let mut usable = self.shards.written().to_vec();
        for (lane, offset) in usable.iter_mut().flatten() {
            // An offset past the end is one of a log that has been restored or made again.
            if clock_went_back || *offset > offset_in(&self.backlog_ends, *lane) {
                *offset = 0;
            }
        }
        let why = if clock_went_back {
            "the clock has gone back, and entries may have been dropped too early; rebuilding"
        } else {
            "the blocklist has lost entries, or the journal has; rebuilding"
        };
        self.fall_back_to(usable, why).await?;
        self.latest_clock = now;
        self.known_below = self.believed_offsets(&checkpoints, &own_work).await?;
        Ok(())
    }

    async fn fall_back_to(&mut self, lower: Vec<Positions>, why: &str) -> Result<(), Failure> {
        let shards = self.shards.fall_back_to(lower).await?;
        if shards > 0 {
            tracing::warn!(blocklist = self.target.name, shards, "{why}");
            self.metrics.rebuilds.add(1, &self.metrics.label);
        }
        Ok(())
    }

    /// Rule 3. A lane without a time is believed only as far as this process knows it to be applied.
    async fn believed_offsets(
        &self,
        checkpoints: &[Arc<Checkpoint>],
        own_work: &[Positions],
    ) -> Result<Vec<Positions>, Failure> {
        let mut believed = self.shards.written().to_vec();
        let mut earliest = None::<Millis>;
        for (offsets, checkpoint) in believed.iter().zip(checkpoints) {
            let times = offsets.keys().map(|lane| checkpoint.time(*lane));
            earliest = times.filter(|time| *time > Millis(0)).chain(earliest).min();
        }
        let appended_since = match earliest {
            Some(time) => {
                self.journal
                    .positions_at(&Topic::PROJECTED, time - CLOCK_SKEW)
                    .await?
            }
            None => Positions::new(),
        };
        for (shard, offsets) in believed.iter_mut().enumerate() {
            for (lane, offset) in offsets {
                let limit = if checkpoints[shard].time(*lane) > Millis(0) {
                    offset_in(&appended_since, *lane)
                } else {
                    let known = self
                        .known_below
                        .get(shard)
                        .map_or(0, |known| offset_in(known, *lane));
                    let kept = own_work.get(shard).map_or(0, |kept| offset_in(kept, *lane));
                    kept.min(known.max(offset_in(&self.applied_to, *lane)))
                };
                *offset = limit.min(*offset);
            }
        }
        Ok(believed)
    }

    async fn note_foreign_journal(
        &mut self,
        identity: &str,
        checkpoints: &[Arc<Checkpoint>],
    ) -> Result<(), Failure> {
        let is_used = |checkpoint: &&Arc<Checkpoint>| !checkpoint.lanes.is_empty();
        let used = || checkpoints.iter().filter(is_used);
        let mut other = used()
            .map(|checkpoint| checkpoint.journal.clone())
            .find(|journal| journal != identity);
        if let Some(foreign) = self.foreign.take() {
            if foreign.is_taken_over {
                return Ok(());
            }
            if foreign.unaccounted.is_some() {
                self.foreign = Some(foreign);
                return Ok(());
            }
        }
        // Topics that were all made again keep their journal's identity, but nothing from its time.
        let has_applied =
            |checkpoint: &&Arc<Checkpoint>| checkpoint.lanes.values().any(|mark| mark.0 > 0);
        let last_complete = used()
            .filter(has_applied)
            .map(|checkpoint| checkpoint.as_of)
            .max();
        if let (None, Some(as_of)) = (&other, last_complete.filter(|as_of| *as_of > Millis(0))) {
            let since = self
                .journal
                .positions_at(&Topic::PROJECTED, as_of + CLOCK_SKEW)
                .await?;
            if since.values().all(|offset| *offset == 0) {
                other = Some(format!("{identity} before {}", as_of.seconds()));
            }
        }
        self.foreign = other.map(|journal| Foreign {
            journal,
            unaccounted: None,
            is_taken_over: false,
        });
        Ok(())
    }

    /// Takes the store over if this journal has all that it has, or if an operator has said so.
    async fn settle_foreign(&mut self, report: &Report) -> Result<(), Failure> {
        let Some(foreign) = &mut self.foreign else {
            return Ok(());
        };
        let theirs = foreign.journal.clone();
        let round = match report {
            Report::Round(round) => round,
            Report::Nothing => return self.block(format!("the blocklist was built from another journal, {theirs}, and is being compared with this one")).await,
            Report::Stalled(problem) | Report::Blocked(problem) => return self.block(problem.to_string()).await,
        };
        if round.refilled_at > self.refilled_at {
            // As by an import, which may have brought what was lacking.
            (self.refilled_at, foreign.unaccounted) = (round.refilled_at, None);
        }
        if !round.accepted_journals.contains(&theirs) {
            let unaccounted = match foreign.unaccounted {
                Some(known) => known,
                None => {
                    unaccounted_entries(&self.target.store, self.journal, Millis::now().seconds())
                        .await?
                }
            };
            if unaccounted > 0 {
                foreign.unaccounted = Some(unaccounted);
                let problem = format!(
                    "the blocklist was built from another journal, {theirs}, and this one lacks {unaccounted} of its entries: \
                     check the volume and [journal], or fill a new journal with `rescind import`; \
                     to go on without them, run `rescind reconcile --accept`"
                );
                return self.block(problem).await;
            }
        }
        tracing::warn!(
            blocklist = self.target.name,
            journal = theirs,
            "taking over the blocklist of another journal"
        );
        (foreign.is_taken_over, self.must_resume) = (true, true);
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
    async fn pass_over(&mut self, entry: &Entry, why: &str) -> Result<(), Failure> {
        let (lane, next) = (entry.lane, entry.offset + 1);
        if entry.is_of_a_later_release() && offset_in(&self.config.accept_missing, lane) < next {
            let problem = format!(
                "{why}, and seems to be a later release's command: upgrade, \
                 or pass over it with projector.accept_missing = {{ {lane} = {next} }}"
            );
            return self.fail(problem).await;
        }
        tracing::warn!(blocklist = self.target.name, why, "passing over a record");
        self.metrics.unreadable.add(1, &self.metrics.label);
        Ok(())
    }

    fn span_of(&self, entry: &Entry) -> Option<Span> {
        entry.trace.as_ref()?;
        let span = tracing::info_span!(
            "project",
            blocklist = self.target.name,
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
        let earlier = std::mem::replace(&mut *self.target.problem.lock(), problem.clone());
        match &problem {
            Some(new) if is_blocking && problem != earlier => {
                tracing::error!(blocklist = self.target.name, "{new}")
            }
            Some(new) if problem != earlier => {
                tracing::info!(blocklist = self.target.name, "{new}")
            }
            _ => {}
        }
        self.metrics
            .blocked
            .record(is_blocking.into(), &self.metrics.label);
        Note {
            problem,
            token_lifetimes: self.token_lifetimes.clone(),
            rebuilt: self.target.is_rebuild,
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
        self.target.is_written.store(false, Ordering::Relaxed);
        (self.goal, self.must_resume) = (None, false);
        let findings = self.target.store.inspect().await?;
        if let Some(fault) = findings.into_iter().find(|finding| finding.fault) {
            return Err(fault.to_string().into());
        }
        self.recover(lanes).await?;
        self.reports.mark_changed();
        self.applied_to.clear();
        if self.foreign.is_some() {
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
        self.target.is_written.store(true, Ordering::Relaxed);
        Ok(self.applied_to.clone())
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        let Collected {
            records,
            arrivals,
            spans,
        } = self.collect(&batch.entries).await?;
        self.shards.complete_as_of = self.target.complete_as_of();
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
            let is_told = self.target.problem.lock().as_deref() == Some(problem);
            if is_told && Instant::now() < self.next_probe {
                return Ok(());
            }
        }
        self.next_probe = Instant::now() + PROBE;
        if self.foreign.is_some() {
            return self.settle_foreign(&report).await;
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

fn offset_in(positions: &Positions, lane: Lane) -> i64 {
    positions.get(&lane).copied().unwrap_or(0)
}

fn latest_time_in(lanes: &[Lane], checkpoints: &[Arc<Checkpoint>]) -> Millis {
    let mut latest = Millis(0);
    for checkpoint in checkpoints {
        for lane in lanes {
            latest = latest.max(checkpoint.time(*lane));
        }
    }
    latest
}
