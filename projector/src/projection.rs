//! Keeps one blocklist up to date with the journal, in such a way that losing it never permits.
//!
//! # The problem
//!
//! The *journal* is the durable log. Each acknowledged message, such as "end Jane's sessions",
//! lands in its topic `received`, and the processor turns it into *commands* in the topics
//! `commands` and `holds`. A *blocklist* is a cache of those commands, in which a gate looks up
//! every token. No entry means "permit". But a cache can be flushed, restored from an old backup,
//! or failed over to a replica that is behind, and then Jane's entry is just as absent as if she
//! had never been revoked. So a blocklist has to carry proof that it is whole.
//!
//! # Words
//!
//! - A *lane* is one partition of `commands` or `holds`. Projectors share the lanes among them.
//! - A *shard* is a part of the blocklist that can be lost alone, such as one node's keys. Any lane
//!   can have commands for any shard.
//! - A *checkpoint* is the proof. Each shard has one, stored with its entries. For each lane it
//!   has the next offset to apply, and either "complete as of T" or "incomplete". The shard is
//!   complete as of the earliest of those times, and only if every lane has one. A write with
//!   [`Progress::Applied`] moves the offsets and leaves the rest as it is.
//! - A *round* finds a T. It notes the time, waits until the processor has dealt with all that
//!   `received` had then, and notes where each lane ends. Whoever has applied the lanes up to those
//!   ends has every command of the messages that were acknowledged before T. The exception is a
//!   message that still waits, as for its sender's keys: the round and the checkpoint name its
//!   issuers, which count as complete only up to its arrival.
//! - To *resume* is to work out where to read on: at a start, when lanes change hands, and after
//!   any failure.
//!
//! # The invariant
//!
//! **Where a shard's checkpoint says "complete as of T" for a lane, the shard has every command of
//! that lane whose message was acknowledged before T.** The only exceptions are stated ones: the
//! waiting messages that the checkpoint names, and commands that an operator has given up with
//! `accept_missing`. It holds because:
//!
//! 1. T is written only once the lanes are applied up to the ends of its round, and up to where
//!    they ended at the last resume ([`Projection::vouch`]).
//! 2. Entries and their checkpoint are lost together. An emptied shard has no checkpoint, and a
//!    restored one has the old checkpoint that fits its old entries.
//! 3. Every write says which offsets the checkpoint must have reached, and the store refuses it if
//!    they have gone back ([`Shards`]). So a new T is never put on a shard that has lost something.
//! 4. A projector resumes from the checkpoints, never from its consumer group's offsets, which
//!    outlive the cache ([`Projection::recover`]). A journal may have been restored and grown past
//!    an offset again, so it reads again whatever is younger than the checkpoint's T
//!    ([`recovery`]). Another journal's offsets count for nothing ([`Foreign`]). Applying a command
//!    twice does no harm, so in doubt it reads again.
//! 5. Where completeness cannot be shown, as when retention has taken commands that still matter,
//!    the checkpoint says "incomplete", and its note says why ([`Projection::block`]).
//!
//! # Why a lost cache never permits
//!
//! A gate reads an entry and its shard's checkpoint in one instant, and believes an absent entry
//! only if that checkpoint is complete. Otherwise it answers 503, except on a route that an
//! operator has set to fail open. Suppose that Redis is flushed after Jane's revocation:
//!
//! 1. Her entry is gone, and so is the checkpoint. Gates answer 503, even if no projector runs.
//! 2. The projector's next write is refused. It resumes, finds offset zero, and reads from there.
//! 3. Only when it has passed her command and reached a round does it write a new T. Gates answer
//!    again, and refuse her token.
//!
//! After a restore, the old checkpoint is still true as of its old T, and looks complete. So a gate
//! that sees a checkpoint go back, or may have missed that (at its start, or after a broken
//! connection), answers 503 until a later T is written. That takes steps 2 and 3, from the backup's
//! offsets.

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
    change::{Change, changes},
    config::Config,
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

/// One blocklist as a consumer of some lanes.
///
/// Its offsets relate like this. At a resume, `known_below` is what each shard can be shown to
/// have, and reading starts at the lowest of them, which becomes `applied_to`. From there
/// `applied_to` only grows, and a shard is spared the commands below its own `known_below`. Once
/// `applied_to` has passed both `backlog_ends` and the ends of `pending_round`, that round's time
/// goes into the checkpoints.
pub(crate) struct Projection<'a> {
    journal: &'a Journal,
    blocklist: &'a Kept,
    config: &'a Config,
    /// The longest that a command which expires can matter.
    horizon: Duration,
    /// The latest round, or why there is none.
    reports: Reports,
    shards: Shards,
    /// For each shard and lane, the offset below which it is known to have every command.
    known_below: ShardOffsets,
    /// How far each of our lanes is applied to all shards.
    applied_to: Positions,
    /// Where every lane ended at the last resume. What lies below is a backlog, and no measure of latency.
    backlog_ends: Positions,
    /// The round to write once it is reached. A newer one does not replace it, or a busy log would stay ahead for ever.
    pending_round: Option<Arc<Round>>,
    /// A *refill* is a processor writing lost commands again, perhaps at offsets that we have passed.
    /// This is the last one that has been read again, or that came before the last resume.
    refilled_at: Millis,
    /// The latest time by which it has dropped expired fields. If the clock falls behind this,
    /// some were dropped too early.
    latest_clock: Millis,
    /// The other journal that the blocklist was built from. While there is one, nothing is applied.
    foreign: Option<Foreign>,
    /// The next resume is not to look for another journal's checkpoints, but to replace them.
    is_taking_over: bool,
    /// For each issuer, the longest token, in seconds, that the entries outlast. Gates read it.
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
            pending_round: None,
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
        let surviving = self.shards.surviving(&checkpoints);
        // What this process has applied itself needs no further proof, as far as it has survived.
        let mut own_work = self.own_work();
        recovery::limit(&mut own_work, &surviving);
        self.fall_back_to(surviving, "the blocklist has lost entries")
            .await?;

        let identity = self.journal.identity().await?;
        self.backlog_ends = self.journal.ends(&Topic::PROJECTED).await?;
        self.shards.set_all_lanes(&self.backlog_ends);
        if let Some(first) = checkpoints.first() {
            self.token_lifetimes = first.note.token_lifetimes.clone();
        }
        // Entries that this journal lacks are remembered, since a restart of the store would hide them.
        let is_known_to_have_more = self
            .foreign
            .as_ref()
            .is_some_and(Foreign::is_known_to_have_more);
        if std::mem::take(&mut self.is_taking_over) {
            self.foreign = None;
        } else if !is_known_to_have_more {
            self.foreign = Foreign::find(self.journal, &identity, &checkpoints).await?;
        }
        if let Some(foreign) = &self.foreign {
            self.shards.adopt(&foreign.journal, lanes, &checkpoints);
            return Ok(());
        }
        self.shards.adopt(&identity, lanes, &checkpoints);

        let mut usable = recovery::within(self.shards.written().to_vec(), &self.backlog_ends);
        let mut why = "the journal has lost entries that the blocklist has";
        let now = Millis::now();
        let times = recovery::times(&usable, &checkpoints);
        let latest_time = times.into_iter().fold(self.latest_clock, Millis::max);
        if latest_time > now + LEEWAY {
            recovery::reset(&mut usable);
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

    /// Calls the shards incomplete wherever `lower` is less than their checkpoints claim.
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
            let Some(next) = self.applied_to.get_mut(&lane) else {
                continue;
            };
            if *next >= start {
                continue;
            }
            *next = start;
            if start <= offset_in(&self.config.accept_missing, lane) {
                continue;
            }
            if !took_only_expired(self.journal, lane, start, self.horizon, Millis::now()).await? {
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
        let lane = entry.lane;
        let next = entry.offset + 1;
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
        // A span begins when it is first entered.
        span.in_scope(|| {});
        Some(span)
    }

    /// Makes a round the pending one, and asks for a resume if what has been read or dropped
    /// cannot be relied on.
    fn take_up(&mut self, round: Arc<Round>) {
        let is_refilled = round.refilled_at > self.refilled_at;
        if is_refilled {
            self.refilled_at = round.refilled_at;
            self.known_below = Vec::new();
            self.applied_to = Positions::new();
        }
        let now = Millis::now();
        self.must_resume = is_refilled || self.latest_clock > now + LEEWAY;
        self.latest_clock = self.latest_clock.max(now);
        // A round from before the clock went back would vouch for the future.
        if self.pending_round.is_none() && round.as_of <= now + LEEWAY {
            self.pending_round = Some(round);
        }
    }

    /// Says in every shard that our lanes are complete as of the pending round, if it is reached.
    /// Nothing else writes a time into a checkpoint.
    async fn vouch(&mut self) -> Result<(), Failure> {
        let Some(round) = self.take_reached_round() else {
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
        let note = self.note(round.problem.clone(), Urgency::Remark);
        self.shards
            .advance_all(&self.applied_to, &progress, note)
            .await?;
        self.next_probe = Instant::now() + PROBE;
        Ok(())
    }

    fn take_reached_round(&mut self) -> Option<Arc<Round>> {
        let round = self.pending_round.as_ref()?;
        if !self.has_applied(&round.ends) {
            return None;
        }
        // The round may be from before a loss, and end short of commands that gates have enforced
        // already. Vouching for it would let those tokens work again.
        if !self.has_applied(&self.backlog_ends) {
            return None;
        }
        self.pending_round.take()
    }

    /// Whether each of our lanes is applied up to its offset in `ends`.
    fn has_applied(&self, ends: &Positions) -> bool {
        self.applied_to
            .iter()
            .all(|(lane, next)| *next >= offset_in(ends, *lane))
    }

    /// Calls every shard incomplete, so that gates answer 503 and can say why.
    async fn block(&mut self, problem: String) -> Result<(), Failure> {
        let note = self.note(Some(problem), Urgency::Blocking);
        Ok(self.shards.restate(&Progress::Incomplete, note).await?)
    }

    async fn fail(&mut self, problem: String) -> Result<(), Failure> {
        self.block(problem.clone()).await?;
        Err(problem.into())
    }

    /// The checkpoint's note to gates and operators. A new problem is also logged.
    fn note(&self, problem: Option<String>, urgency: Urgency) -> Note {
        let is_blocking = urgency == Urgency::Blocking;
        let earlier = std::mem::replace(&mut *self.blocklist.problem.lock(), problem.clone());
        if problem != earlier
            && let Some(new) = &problem
        {
            if is_blocking {
                tracing::error!(blocklist = self.blocklist.name, "{new}");
            } else {
                tracing::info!(blocklist = self.blocklist.name, "{new}");
            }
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

/// Whether a note's problem makes the blocklist incomplete.
#[derive(Clone, Copy, PartialEq)]
enum Urgency {
    Remark,
    Blocking,
}

/// One batch of commands, ready to be written.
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
        self.pending_round = None;
        self.must_resume = false;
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
            self.pending_round = None;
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
            tracing::warn!(
                blocklist = self.blocklist.name,
                journal = foreign.journal,
                "taking over the blocklist of another journal"
            );
            self.is_taking_over = true;
            self.must_resume = true;
            return Ok(());
        }
        match report {
            Report::Nothing => Ok(()),
            Report::Round(round) => {
                self.take_up(round);
                if self.must_resume {
                    return Ok(());
                }
                self.vouch().await
            }
            Report::Stalled(problem) => {
                let note = self.note(Some(problem.to_string()), Urgency::Remark);
                Ok(self.shards.restate(&Progress::Applied, note).await?)
            }
            Report::Blocked(problem) => self.block(problem.to_string()).await,
        }
    }

    fn must_resume(&self) -> bool {
        self.must_resume
    }
}
