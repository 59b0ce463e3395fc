//! The processor as a consumer of `received`.
//!
//! Projectors take the processor's offset to mean that all below it has its commands. A bare offset
//! cannot promise that, since anyone can reset a group. So each is committed with a *seal*, which
//! describes the journal, and whose *standing* says whether the processor vouches for the offset.
//!
//! **Invariant: an offset has a sound seal only when every message below has its outcome, and every
//! outcome its commands.** A batch counts only after all that it caused is appended, and where the
//! processor cannot take the rest over from the last seal, it reconciles first. New messages are
//! processed meanwhile, so a long reconciliation delays no revocation.

use std::{future::pending, time::Duration};

use async_trait::async_trait;
use rescind_journal::{
    Batch, Consumer, Doubt, Draft, Edges, Error, Failure, PROCESSOR_GROUP, Positions, Progress,
    RETRIER_GROUP, Shrunk, Standing, follow,
};
use rescind_schemas::{Lane, Millis, Topic};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    context::Context,
    intake::{Intake, Turn},
    reconcile::{Differences, Mode, ReconcileError, Reconciler},
    resumption::{Occasion, Resumption},
    retrier::Retrier,
    sealer::{Look, Sealer},
};

const TICK_INTERVAL: Duration = Duration::from_secs(3600);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const RECONCILE_AGAIN: Duration = Duration::from_secs(2);
/// In an upgrade, the offsets are as good as they were before it. Waiting for a long reconciliation
/// would make the blocklists stale, so the processor vouches again after this long.
const UPGRADE_WAIT: Duration = Duration::from_secs(8);

/// Processes this member's share of `received`, and retries what waits, until `shutdown`.
pub async fn run(context: &Context, shutdown: &CancellationToken) {
    let mut processor = Processor {
        context,
        intake: Intake::new(context.clone()),
        sealer: None,
        suspicion: None,
        chores: JoinSet::new(),
        done: None,
        next_tick: Instant::now(),
    };
    let mut retrier = Retrier::new(context);
    let journal = &context.journal;
    tokio::join!(
        follow(
            journal,
            Some(PROCESSOR_GROUP),
            &[Topic::Received],
            &mut processor,
            shutdown
        ),
        follow(
            journal,
            Some(RETRIER_GROUP),
            &[Topic::Waiting],
            &mut retrier,
            shutdown
        ),
    );
}

/// Runs a processor until the group has reached the end of `received`, under seals that fit.
pub async fn catch_up(context: &Context) -> Result<(), Error> {
    let journal = &context.journal;
    let stop = CancellationToken::new();
    let caught_up = async {
        let _stop_on_return = stop.drop_guard_ref();
        let ends = journal.ends(&[Topic::Received]).await?;
        let lanes = Vec::from_iter(ends.keys().copied());
        loop {
            let progress = Progress::read(journal, &lanes).await?;
            let seals = progress.seals(&Edges::read(journal).await?);
            if let Some(Err(stuck @ Doubt::Stuck(_))) = seals.values().next() {
                return Err(Error::Unsafe(stuck.to_string()));
            }
            if progress.has_reached(&ends) && seals.values().all(Result::is_ok) {
                return Ok(());
            }
            sleep(Duration::from_millis(100)).await;
        }
    };
    let (result, ()) = tokio::join!(caught_up, run(context, &stop));
    result
}

struct Processor<'a> {
    context: &'a Context,
    intake: Intake,
    /// `None` while it has no lanes.
    sealer: Option<Sealer>,
    /// A loss that it has noticed, until a reconciliation has dealt with it.
    suspicion: Option<Suspicion>,
    chores: JoinSet<Chore>,
    /// Between `alarm` and `wake`.
    done: Option<Chore>,
    next_tick: Instant,
}

struct Suspicion {
    doubt: Doubt,
    /// The processor has not resumed since.
    is_new: bool,
}

/// Work that has run beside the consuming, with its result.
enum Chore {
    Looked(Result<Result<Look, Doubt>, Error>),
    Reconciled(Task, Result<Differences, ReconcileError>),
    WaitedForUpgrade,
}

/// One reconciliation.
#[derive(Clone)]
struct Task {
    occasion: Occasion,
    /// The messages below these offsets must have outcomes.
    below: Positions,
    shrunk: Shrunk,
}

#[async_trait]
impl Consumer for Processor<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        let Context {
            journal, parties, ..
        } = self.context;
        self.intake = Intake::new(self.context.clone());
        self.chores = JoinSet::new();
        self.done = None;
        // The failure that led here may be all that shows of a loss, once others have written.
        if let Some(sealer) = &self.sealer
            && let Err(doubt) = sealer.look(journal).await?
        {
            self.suspect(doubt);
        }
        self.sealer = None;
        let mut suspected = None;
        if let Some(suspicion) = &mut self.suspicion {
            suspicion.is_new = false;
            suspected = Some(suspicion.doubt.clone());
        }
        if lanes.is_empty() {
            self.suspicion = None;
            return Ok(Positions::new());
        }

        let resumption = Resumption::find(journal, lanes, suspected).await?;
        let sealer = Sealer::new(journal, parties, &resumption).await?;
        let raised = sealer
            .has_longer_lifetimes()
            .then_some(Occasion::LongerLifetimes);
        if let Some(occasion) = resumption.occasion.or(raised) {
            self.begin_reconciling(Task {
                occasion,
                below: resumption.from.clone(),
                shrunk: resumption.shrunk,
            });
        }
        self.sealer = Some(sealer);
        self.look_soon();
        Ok(resumption.from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        if let Some(sealer) = &self.sealer
            && sealer.is_blind()
        {
            let look = sealer.look(&self.context.journal).await?;
            self.heed(look);
        }
        if self.must_resume() {
            return Ok(());
        }
        let mut drafts = Vec::with_capacity(batch.entries.len() * 2);
        for entries in batch.entries.chunks(16) {
            for entry in entries {
                self.intake.take(entry, Turn::OnTime, &mut drafts).await?;
            }
            // A gate may share this thread.
            tokio::task::yield_now().await;
        }
        let appended = self.context.journal.append(drafts).await?;
        if let Some(sealer) = &mut self.sealer
            && let Err(doubt) = sealer.advance(batch, &appended)
        {
            self.suspect(doubt);
        }
        Ok(())
    }

    async fn alarm(&mut self) {
        // Only one with lanes ticks: until then, the ticks must tell who ran before it.
        if self.sealer.is_none() {
            return pending().await;
        }
        tokio::select! {
            () = sleep_until(self.next_tick) => {}
            Some(done) = self.chores.join_next() => match done {
                Ok(chore) => self.done = Some(chore),
                Err(failed) => std::panic::resume_unwind(failed.into_panic()),
            },
        }
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        match self.done.take() {
            None => self.tick().await?,
            Some(Chore::Looked(look)) => {
                match look {
                    Ok(look) => self.heed(look),
                    Err(error) => tracing::debug!(%error, "cannot look at the journal's edges"),
                }
                self.look_soon();
            }
            Some(Chore::Reconciled(task, Ok(differences))) => {
                self.finish_reconciling(&task, &differences)
            }
            Some(Chore::Reconciled(task, Err(error))) => self.retry_reconciling(task, &error),
            Some(Chore::WaitedForUpgrade) => self.set_standing(Standing::Sound),
        }
        Ok(())
    }

    fn progress(&self) -> Option<Positions> {
        Some(
            self.sealer
                .as_ref()
                .map(Sealer::progress)
                .unwrap_or_default(),
        )
    }

    fn metadata(&self, _: Lane, next: i64) -> Option<String> {
        Some(self.sealer.as_ref()?.seal(next).to_metadata())
    }

    fn must_resume(&self) -> bool {
        self.suspicion
            .as_ref()
            .is_some_and(|suspicion| suspicion.is_new)
    }
}

impl Processor<'_> {
    /// Appends a *tick*, an empty entry, to every partition of `commands`. By its date a rebuild can
    /// tell the age of whatever retention took before it.
    async fn tick(&mut self) -> Result<(), Error> {
        let journal = &self.context.journal;
        let lanes = journal.ends(&[Topic::Commands]).await?.into_keys();
        journal.append(lanes.map(Draft::tick).collect()).await?;
        self.next_tick = Instant::now() + TICK_INTERVAL;
        Ok(())
    }

    fn look_soon(&mut self) {
        let Some(known) = self.sealer.clone() else {
            return;
        };
        let journal = self.context.journal.clone();
        self.chores.spawn(async move {
            sleep(LOOK_INTERVAL).await;
            Chore::Looked(known.look(&journal).await)
        });
    }

    fn heed(&mut self, look: Result<Look, Doubt>) {
        match (look, &mut self.sealer) {
            (Ok(look), Some(sealer)) => sealer.heed(look),
            (Ok(_), None) => {}
            (Err(doubt), _) => self.suspect(doubt),
        }
    }

    /// It commits nothing more until it has resumed, so its last seal goes on showing the loss.
    fn suspect(&mut self, doubt: Doubt) {
        self.sealer = None;
        self.suspicion = Some(Suspicion {
            doubt,
            is_new: true,
        });
    }

    fn set_standing(&mut self, standing: Standing) {
        if let Some(sealer) = &mut self.sealer {
            sealer.standing = standing;
        }
    }

    fn begin_reconciling(&mut self, task: Task) {
        match &task.occasion {
            Occasion::Doubt(doubt) => tracing::warn!(%doubt, "reconciling the journal"),
            Occasion::LongerLifetimes => {
                tracing::info!("making earlier revocations outlast today's lifetimes")
            }
            Occasion::Upgrade => {
                tracing::info!("reconciling the journal of an earlier release");
                // Not before its seals are committed, or the bare offsets would look like a reset.
                self.next_tick = self.next_tick.max(Instant::now() + UPGRADE_WAIT);
                self.chores.spawn(async {
                    sleep(UPGRADE_WAIT).await;
                    Chore::WaitedForUpgrade
                });
            }
        }
        self.reconcile_after(Duration::ZERO, task);
    }

    fn reconcile_after(&mut self, pause: Duration, task: Task) {
        let mode = match &task.occasion {
            Occasion::Doubt(_) => Mode::Repair {
                shrunk: task.shrunk,
            },
            Occasion::Upgrade | Occasion::LongerLifetimes => Mode::Upkeep,
        };
        let reconciler = Reconciler::new(self.context.clone(), mode);
        self.chores.spawn(async move {
            sleep(pause).await;
            let differences = match reconciler.run(task.below.clone(), &|_, _| {}).await {
                // The ACLs of an earlier release must not keep an upgrade from working.
                Err(ReconcileError::Journal(error @ Error::Denied(_))) if mode == Mode::Upkeep => {
                    tracing::warn!(%error, "grant the processor Read on it, so that it can mend the journal after an accident");
                    reconciler.only_prolong().await
                }
                result => result,
            };
            Chore::Reconciled(task, differences)
        });
    }

    fn finish_reconciling(&mut self, task: &Task, differences: &Differences) {
        tracing::info!(
            messages = differences.messages,
            processed = differences.without_outcome,
            written_again = differences.missing_commands,
            prolonged = differences.short_lived_commands,
            "the journal is reconciled"
        );
        let is_refilled =
            differences.missing_commands > 0 || matches!(task.occasion, Occasion::Doubt(_));
        if let Some(sealer) = &mut self.sealer {
            sealer.reconciled(differences.latest_message, is_refilled.then(Millis::now));
            self.suspicion = None;
        }
    }

    fn retry_reconciling(&mut self, task: Task, error: &ReconcileError) {
        tracing::warn!(%error, "cannot reconcile the journal; trying again");
        if matches!(task.occasion, Occasion::Doubt(_))
            && let ReconcileError::Journal(Error::Denied(topic)) = error
        {
            self.set_standing(Standing::Stuck(format!(
                "the processor's progress cannot be trusted, and it may not read {topic} to reconcile: \
                 run `kafka-acls.sh --add --operation Read --topic {topic} --allow-principal` with its user"
            )));
        }
        self.reconcile_after(RECONCILE_AGAIN, task);
    }
}
