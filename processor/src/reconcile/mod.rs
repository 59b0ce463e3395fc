//! Reconciliation: every message has an outcome, and every outcome's commands are in the topics.
//!
//! It trusts no offset. It reads `outcomes`, `received`, `commands` and `holds` from end to end,
//! and mends what one of them lacks from the others:
//!
//! - A message without an outcome, or one that waited and is no longer parked, is processed.
//! - A command that an outcome lists and the topics lack is written again, as it was. The message
//!   is not processed again, so today's configuration is never applied to history.
//! - A command that would expire before today's tokens do is written again with a later end.
//!
//! All of that may be repeated, and may run in several processes at once. What cannot be mended is
//! recorded in `waiting` as a loss, and no blocklist is complete until an operator accepts it.

mod losses;
mod places;
mod survey;
mod tally;

use std::{collections::HashSet, time::Duration};

use opentelemetry::KeyValue;
use rescind_journal::{Draft, Error, Positions, Scan, Shrunk, WaitingRoom};
use rescind_schemas::{Millis, Parking, Topic, V1};
use serde::Serialize;
use tokio::{task::spawn_blocking, time::sleep};

use self::{
    losses::{Evidence, Retention},
    places::Places,
    survey::{Delivery, Survey},
    tally::{Fingerprint, Need, Tally, Want},
};
use crate::{
    context::Context,
    intake::{Intake, Turn},
};

/// An outcome and its commands are appended together, but may be seen one before the other.
const SETTLING: Duration = Duration::from_millis(500);

/// It is told how many entries of how many are read, in each pass.
type ShowProgress<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// Compares the journal's topics with each other, and mends them if its mode allows.
pub struct Reconciler {
    context: Context,
    mode: Mode,
}

/// What a reconciliation may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Writes nothing.
    Check,
    /// Mends, and records what is lost.
    Repair {
        /// The topics that are already known to have lost entries.
        shrunk: Shrunk,
    },
    /// Mends, and only reports what is lost: a loss of long ago must not stop the gates today.
    Upkeep,
}

/// What a reconciliation found, before it mended anything.
#[derive(Debug, Default, Serialize)]
pub struct Differences {
    /// How many were looked at.
    pub messages: u64,
    /// Messages that were never processed, or whose wait was never ended.
    pub without_outcome: u64,
    /// Commands that an outcome lists, that still matter, and that the topics lack.
    pub missing_commands: u64,
    /// Commands that would expire before the tokens that today's lifetimes admit.
    pub short_lived_commands: u64,
    /// What cannot be mended and was not known yet, in words.
    pub losses: Vec<String>,
    #[serde(skip)]
    pub(crate) latest_message: Millis,
}

/// Why a reconciliation stopped. It is safe to run it again.
#[derive(Debug, thiserror::Error)]
pub enum ReconcileError {
    /// A topic could not be read or written.
    #[error(transparent)]
    Journal(#[from] Error),
    /// The file in which entries are matched up could not be used.
    #[error("cannot use a temporary file (TMPDIR names its folder): {0}")]
    Scratch(#[from] rusqlite::Error),
}

/// What the survey found missing.
struct Unmet {
    outcomes: Vec<Want>,
    commands: Vec<Want>,
    holds: Vec<Want>,
    longer_commands: Vec<Want>,
}

impl Reconciler {
    /// Reads nothing until it is run.
    pub fn new(context: Context, mode: Mode) -> Self {
        Self { context, mode }
    }

    /// Every message below the offsets `below` must have an outcome. `progress` is told how many
    /// entries of how many are read, in each pass.
    pub async fn run(
        &self,
        below: Positions,
        progress: ShowProgress<'_>,
    ) -> Result<Differences, ReconcileError> {
        let journal = &self.context.journal;
        let now = Millis::now();
        let retained_since = now - self.context.audit_retention;
        let backlog = WaitingRoom::read(journal).await?.backlog;
        let before = Retention::read(journal, backlog.import()).await?;
        let mut survey = self.survey(below, now)?;
        let oldest_outcome = before.outcomes.oldest.unwrap_or_default();
        survey.outcomes_whole_since = oldest_outcome.max(retained_since);

        // In the reverse of the order in which they are written, so that whatever one of them
        // tells of is there when the next is read.
        survey.read_backlog(&backlog)?;
        for topic in [Topic::Outcomes, Topic::Received] {
            let scan = Scan::topics(journal, &[topic], None).await?;
            survey = read(scan, survey, progress).await?;
        }
        let (survey, unmet) = self.read_commands(survey, progress).await?;

        let mut shrunk = match self.mode {
            Mode::Repair { shrunk } => shrunk,
            Mode::Check | Mode::Upkeep => Shrunk::default(),
        };
        shrunk.holds |= !unmet.holds.is_empty();
        let evidence = Evidence {
            before,
            after: Retention::read(journal, backlog.import()).await?,
            retained_since,
            losses_known_until: backlog.losses_known_until(),
            horizon: self.context.parties.horizon(),
            shrunk,
            now: Millis::now(),
        };
        let (losses, mut survey) =
            in_background(move || (losses::find(&survey, &evidence), survey)).await;
        let differences = Differences {
            losses: losses?,
            ..unmet.differences(&survey)
        };
        // First, since mending takes the evidence away.
        self.report(&differences).await?;
        if self.mode != Mode::Check {
            self.write_commands(&mut survey, &unmet).await?;
            let lacks_commands = !shrunk.is_nothing() || differences.missing_commands > 0;
            self.process_messages(&mut survey, &unmet.outcomes, lacks_commands)
                .await?;
        }
        Ok(differences)
    }

    /// All that can be done without the right to read `outcomes`.
    pub(crate) async fn only_prolong(&self) -> Result<Differences, ReconcileError> {
        let survey = self.survey(Positions::new(), Millis::now())?;
        let (mut survey, unmet) = self.read_commands(survey, &|_, _| {}).await?;
        self.write_commands(&mut survey, &unmet).await?;
        Ok(unmet.differences(&survey))
    }

    fn survey(&self, below: Positions, now: Millis) -> rusqlite::Result<Survey> {
        Ok(Survey {
            tally: Tally::new()?,
            parties: self.context.parties.clone(),
            now: now.seconds(),
            below,
            outcomes_whole_since: Millis(0),
            messages: 0,
            latest_message: Millis(0),
            oldest_hold: None,
            waited: Vec::new(),
            abridged: Vec::new(),
        })
    }

    async fn read_commands(
        &self,
        mut survey: Survey,
        progress: ShowProgress<'_>,
    ) -> Result<(Survey, Unmet), ReconcileError> {
        let journal = &self.context.journal;
        let starts = journal.starts(&Topic::PROJECTED).await?;
        let ends = journal.ends(&Topic::PROJECTED).await?;
        let scan = Scan::between(journal, starts, ends.clone()).await?;
        survey = read(scan, survey, progress).await?;
        let (survey, unmet) = Unmet::of(survey).await?;
        if unmet.commands.is_empty() && unmet.holds.is_empty() {
            return Ok((survey, unmet));
        }
        sleep(SETTLING).await;
        let rest = Scan::between(journal, ends, journal.ends(&Topic::PROJECTED).await?).await?;
        let survey = read(rest, survey, progress).await?;
        Ok(Unmet::of(survey).await?)
    }

    async fn write_commands(&self, survey: &mut Survey, unmet: &Unmet) -> Result<(), Error> {
        let wants = || {
            [&unmet.commands, &unmet.holds, &unmet.longer_commands]
                .into_iter()
                .flatten()
        };
        let mut missing: HashSet<Fingerprint> = wants().map(|want| want.print).collect();
        let places = Places::of(wants());
        let mut scan = places.scan(&self.context.journal).await?;
        while let Some(entries) = scan.next().await? {
            let mut drafts = Vec::new();
            for entry in entries.iter().filter(|entry| places.include(entry)) {
                for expected in survey.expected_from(entry) {
                    if missing.remove(&expected.print) {
                        drafts.push(Draft::command(&expected.command));
                    }
                }
            }
            self.append(drafts).await?;
        }
        Ok(())
    }

    /// An abridged outcome does not list its commands, so where some were lost, its message is
    /// processed again too.
    async fn process_messages(
        &self,
        survey: &mut Survey,
        unprocessed: &[Want],
        lacks_commands: bool,
    ) -> Result<(), Error> {
        let journal = &self.context.journal;
        let mut abridged = HashSet::new();
        if lacks_commands {
            abridged.extend(
                survey
                    .abridged
                    .iter()
                    .map(|delivery| survey.outcome_of(*delivery)),
            );
        }
        let places = Places::of(unprocessed.iter());
        let mut scan = if abridged.is_empty() {
            places.scan(journal).await?
        } else {
            Scan::between(
                journal,
                journal.starts(&[Topic::Received]).await?,
                survey.below.clone(),
            )
            .await?
        };
        let mut intake = Intake::new(self.context.clone());
        while let Some(entries) = scan.next().await? {
            let mut drafts = Vec::new();
            for entry in &entries {
                if places.include(entry) {
                    intake
                        .take(entry, Turn::Late(Millis::now()), &mut drafts)
                        .await?;
                } else if !abridged.is_empty()
                    && abridged.remove(&survey.outcome_of(Delivery::of(entry)))
                {
                    intake.take(entry, Turn::OnTime, &mut drafts).await?;
                } else {
                    intake.pass(entry);
                }
                tokio::task::coop::consume_budget().await;
            }
            self.append(drafts).await?;
        }
        Ok(())
    }

    async fn report(&self, differences: &Differences) -> Result<(), Error> {
        let counts = [
            ("outcome", differences.without_outcome),
            ("command", differences.missing_commands),
            ("loss", differences.losses.len() as u64),
        ];
        for (kind, count) in counts {
            self.context
                .output
                .differences
                .add(count, &[KeyValue::new("kind", kind)]);
        }
        let mut drafts = Vec::new();
        for what in &differences.losses {
            tracing::error!("{what}");
            if matches!(self.mode, Mode::Repair { .. }) {
                drafts.push(Draft::waiting(&Parking::Loss {
                    v: V1,
                    found_at: Millis::now(),
                    what: what.clone(),
                }));
            }
        }
        self.append(drafts).await
    }

    async fn append(&self, drafts: Vec<Draft>) -> Result<(), Error> {
        if !drafts.is_empty() {
            self.context.journal.append(drafts).await?;
        }
        Ok(())
    }
}

impl Unmet {
    async fn of(survey: Survey) -> rusqlite::Result<(Survey, Self)> {
        in_background(move || {
            let unmet = Self {
                outcomes: survey.tally.unmet(Need::Outcome)?,
                commands: survey.tally.unmet(Need::Command)?,
                holds: survey.tally.unmet(Need::Hold)?,
                longer_commands: survey.tally.unmet(Need::LongerCommand)?,
            };
            Ok((survey, unmet))
        })
        .await
    }

    fn differences(&self, survey: &Survey) -> Differences {
        let distinct = |wants: &[Want]| {
            wants
                .iter()
                .map(|want| want.print)
                .collect::<HashSet<_>>()
                .len() as u64
        };
        Differences {
            messages: survey.messages,
            without_outcome: distinct(&self.outcomes),
            missing_commands: distinct(&self.commands) + distinct(&self.holds),
            short_lived_commands: distinct(&self.longer_commands),
            losses: Vec::new(),
            latest_message: survey.latest_message,
        }
    }
}

async fn read(
    mut scan: Scan,
    mut survey: Survey,
    progress: ShowProgress<'_>,
) -> Result<Survey, ReconcileError> {
    let total = scan.remaining();
    while let Some(entries) = scan.next().await? {
        survey = in_background(move || survey.read(&entries).map(|()| survey)).await?;
        progress(total - scan.remaining(), total);
    }
    Ok(survey)
}

/// Off the runtime's threads, which a gate may share.
async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match spawn_blocking(work).await {
        Ok(result) => result,
        Err(failed) if failed.is_panic() => std::panic::resume_unwind(failed.into_panic()),
        // The runtime is stopping.
        Err(_) => std::future::pending().await,
    }
}
