//! What shows that an action ends sessions.
//!
//! It must read the journal, which the consumer loop confirms. Its destination must pass a probe.
//! And its last delivery must have worked, since for a webhook nothing else can tell. A failed one
//! counts until another succeeds, or until an operator has dealt with its dead letter. The letter
//! outlasts a restart, and so does the failure.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rescind_journal::{Error, Journal, Sign, Vitals, action_group, action_vitals};
use rescind_schemas::{DeadLetter, Digest, Finding, Millis, Topic, setup::count};
use tokio::time::{sleep, timeout};

use crate::{
    Destination, Effect, Fault, dead_letters::OpenLetters, destination::MAX_ATTEMPT, last_delivery,
};

const INTERVAL: Duration = Duration::from_secs(10);
/// Between probes that keep failing, since failed logins can lock a client out.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);
const GOOD_FOR: Duration = Duration::from_secs(30);
/// Fewer may be the events of a sender that another action is there for.
const MAX_UNNAMED_IN_A_ROW: u32 = 5;
/// Fewer may be users who were not logged in at this application.
const MAX_WITHOUT_EFFECT: u32 = 20;
const DAY: Duration = Duration::from_secs(86_400);

const PROBED: Sign = Sign {
    name: "probed",
    silence: "its destination does not answer",
    remedy: "check that it is up",
};
const DELIVERY: &str = "delivery";
const UNNAMED: &str = "unnamed";
const FILTERED: &str = "filtered";
const NO_SESSIONS: &str = "no sessions";

pub(crate) struct Health {
    pub vitals: Arc<Vitals>,
    last: Mutex<Last>,
}

#[derive(Default)]
struct Last {
    /// The last delivery, if it has left a dead letter that is still open.
    failure: Option<Failure>,
    /// By any member of the group, as far as this one knows.
    delivered_at: Option<Millis>,
    /// Events in a row that lacked the identifier which the destination needs.
    unnamed: u32,
    /// Deliveries in a row that found nothing to delete.
    without_sessions: u32,
    /// Events that its filters have excluded.
    filtered: u32,
}

#[derive(Clone, Copy, PartialEq)]
struct Failure {
    letter: Digest,
    at: Millis,
}

impl Health {
    pub fn new(action: &str) -> Self {
        let vitals = action_vitals(action);
        vitals.expect(PROBED, GOOD_FOR);
        Self {
            vitals,
            last: Mutex::default(),
        }
    }

    pub fn delivered_at(&self) -> Option<Millis> {
        self.last.lock().delivered_at
    }

    /// Takes in what the group's commits say.
    pub fn recall_delivery(&self, delivered_at: Option<Millis>) {
        let mut last = self.last.lock();
        last.delivered_at = last.delivered_at.max(delivered_at);
    }

    pub fn note_success(&self, effect: Effect, now: Millis) {
        let mut last = self.last.lock();
        last.unnamed = 0;
        self.vitals.clear(UNNAMED);
        if let Effect::Deleted {
            stale_ids: stale @ 1..,
            ..
        } = effect
        {
            let problem = format!(
                "a recent delivery met {} without a session",
                count(stale, "id")
            );
            let remedy =
                "check session_key, unless the application leaves expired ids in its index";
            self.vitals
                .report_for("stale ids", Finding::warning(problem, remedy), DAY);
        }
        if matches!(
            effect,
            Effect::Tolerated | Effect::Deleted { sessions: 0, .. }
        ) {
            last.without_sessions = last.without_sessions.saturating_add(1);
            self.judge_missing_sessions(&last);
        } else {
            last.failure = None;
            last.delivered_at = Some(now);
            last.without_sessions = 0;
            self.vitals.clear(NO_SESSIONS);
            self.vitals.clear(FILTERED);
        }
        // That one subject had no session does not show that another's could be ended.
        if last.failure.is_none() {
            self.vitals.clear(DELIVERY);
        }
    }

    pub fn note_failure(&self, fault: &Fault) {
        let finding = fault.finding();
        self.last.lock().failure = None;
        self.report_delivery(&finding.problem, &finding.remedy);
    }

    /// The failure that was noted last has left this letter.
    pub fn note_letter(&self, letter: Digest, now: Millis) {
        self.last.lock().failure = Some(Failure { letter, at: now });
    }

    /// The failing delivery may go to another member, whose health it then is.
    pub fn note_halt(&self) {
        if self.last.lock().failure.is_none() {
            self.vitals.clear(DELIVERY);
        }
    }

    /// An event was skipped, because the destination knows subjects by another kind of identifier.
    pub fn note_unnamed(&self, why: &str) {
        let mut last = self.last.lock();
        last.unnamed = last.unnamed.saturating_add(1);
        if last.unnamed >= MAX_UNNAMED_IN_A_ROW {
            let problem = format!("it has skipped its last {} events: {why}", last.unnamed);
            let remedy = "use the identifier that these events have, or leave their senders out of `sources`";
            self.vitals
                .report_for(UNNAMED, last.futility(problem, remedy), DAY);
        }
    }

    /// A filter may be meant for rare events, so this is never more than a warning.
    pub fn note_filtered(&self) {
        let mut last = self.last.lock();
        last.filtered = last.filtered.saturating_add(1);
        if last.filtered >= MAX_WITHOUT_EFFECT && last.delivered_at.is_none() {
            let warning = Finding::warning(
                format!(
                    "it has never delivered, and its filters have excluded {} events",
                    last.filtered
                ),
                "compare its events, reactions and sources with what `rescind audit` shows",
            );
            self.vitals.report(FILTERED, warning);
        }
    }

    /// Never returns.
    pub async fn keep_probing(&self, destination: &dyn Destination) {
        let mut pause_after_failure = INTERVAL;
        loop {
            let mut pause = INTERVAL;
            match timeout(MAX_ATTEMPT, destination.probe()).await {
                Ok(Ok(())) => {
                    self.vitals.confirm(PROBED, GOOD_FOR);
                    pause_after_failure = INTERVAL;
                }
                Ok(Err(fault)) => {
                    self.vitals.report(PROBED.name, fault.finding());
                    let asked_for = fault.retry_after.unwrap_or_default();
                    pause = pause_after_failure.max(asked_for.min(LONGEST_INTERVAL * 15));
                    pause_after_failure = LONGEST_INTERVAL.min(pause_after_failure * 2);
                }
                Err(_silence) => {}
            }
            sleep(pause).await;
        }
    }

    /// Takes over a failure from before the start, and ends each failure that is overtaken. Never returns.
    pub async fn follow_letters(&self, journal: &Journal, action: &str, max_age: Duration) {
        let mut letters = OpenLetters::default();
        // The consumer loop reports a journal that cannot be read.
        while self.catch_up(&mut letters, journal, action).await.is_err() {
            sleep(INTERVAL).await;
        }
        if let Some(letter) = letters.latest() {
            self.inherit(letter, max_age, Millis::now());
        }
        loop {
            sleep(INTERVAL).await;
            let Some(failure) = self.last.lock().failure else {
                continue;
            };
            if self.catch_up(&mut letters, journal, action).await.is_err() {
                continue;
            }
            let mut last = self.last.lock();
            let is_overtaken = last.delivered_at.is_some_and(|time| time > failure.at);
            if last.failure == Some(failure) && (is_overtaken || !letters.contains(failure.letter))
            {
                last.failure = None;
                self.vitals.clear(DELIVERY);
            }
        }
    }

    async fn catch_up(
        &self,
        letters: &mut OpenLetters,
        journal: &Journal,
        action: &str,
    ) -> Result<(), Error> {
        let was_tried = |letter: &DeadLetter| {
            letter.action == action && letter.notice.is_some() && !letter.was_withheld()
        };
        letters.catch_up(journal, was_tried).await?;
        let lanes = Vec::from_iter(journal.ends(&[Topic::Outcomes]).await?.into_keys());
        let commits = journal.commits(&action_group(action), &lanes).await?;
        self.recall_delivery(last_delivery::in_commits(&commits));
        Ok(())
    }

    fn inherit(&self, letter: &DeadLetter, max_age: Duration, now: Millis) {
        let mut last = self.last.lock();
        let is_the_last_delivery = match last.delivered_at {
            Some(delivered_at) => delivered_at < letter.failed_at,
            // Release 39681ca did not store that, so only a recent letter counts.
            None => now.since(letter.failed_at) < max_age,
        };
        if is_the_last_delivery && last.failure.is_none() {
            last.failure = Some(Failure {
                letter: letter.id,
                at: letter.failed_at,
            });
            self.report_delivery(&letter.reason, "mend that");
        }
    }

    fn judge_missing_sessions(&self, last: &Last) {
        if last.without_sessions >= MAX_WITHOUT_EFFECT {
            let problem = format!(
                "its last {} deliveries found no session",
                last.without_sessions
            );
            let remedy = "check the action's address and templates against the ids that events have; only a replay makes up for these";
            self.vitals
                .report_for(NO_SESSIONS, last.futility(problem, remedy), DAY);
        }
    }

    fn report_delivery(&self, reason: &str, remedy: &str) {
        let finding = Finding::fault(
            format!("its last delivery failed: {reason}"),
            format!("{remedy}; then resend or discard what `rescind dead-letters` lists"),
        );
        self.vitals.report(DELIVERY, finding);
    }
}

impl Last {
    /// A run of events that end nothing is a fault only in an action that has never ended anything.
    fn futility(&self, problem: String, remedy: &str) -> Finding {
        match self.delivered_at {
            Some(_) => Finding::warning(problem, remedy),
            None => Finding::fault(problem, remedy),
        }
    }
}
