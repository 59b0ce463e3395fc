//! What reconciliation cannot mend, because no topic tells of it any more.

use std::time::Duration;

use rescind_journal::{Error, Journal, Shrunk, Trimmed};
use rescind_schemas::{Import, LEEWAY, Millis, Topic};

use super::{survey::Survey, tally::Need};

/// What retention has taken, at one moment.
pub(super) struct Retention {
    pub received: Trimmed,
    pub outcomes: Trimmed,
    pub holds: Trimmed,
}

/// What is known besides the survey.
pub(super) struct Evidence {
    /// Retention goes on during a survey, and that must never look like a loss.
    pub before: Retention,
    pub after: Retention,
    /// Any topic may lack what is older, whatever its offsets say: a mirror starts at zero.
    pub retained_since: Millis,
    /// A loss from before this time has been recorded already.
    pub losses_known_until: Millis,
    /// No command that expires matters for longer.
    pub horizon: Duration,
    pub shrunk: Shrunk,
    pub now: Millis,
}

impl Retention {
    pub async fn read(journal: &Journal, import: Option<Import>) -> Result<Self, Error> {
        let now = Millis::now();
        Ok(Self {
            received: Trimmed::read(journal, Topic::Received, import, now).await?,
            outcomes: Trimmed::read(journal, Topic::Outcomes, import, now).await?,
            holds: Trimmed::read(journal, Topic::Holds, import, now).await?,
        })
    }
}

/// Each loss in words.
pub(super) fn find(survey: &Survey, evidence: &Evidence) -> rusqlite::Result<Vec<String>> {
    let mut losses = lost_messages(survey, evidence)?;
    losses.extend(lost_commands(survey, evidence));
    Ok(losses)
}

fn lost_messages(survey: &Survey, evidence: &Evidence) -> rusqlite::Result<Vec<String>> {
    let Evidence {
        before,
        after,
        losses_known_until,
        ..
    } = evidence;
    let mut losses = Vec::new();

    // An orphan is an outcome without its message.
    let orphans = survey.tally.summary(Need::Message)?;
    let latest_orphan = orphans.highest_place.map(Millis);
    let kept_since = after.received.whole_since.max(evidence.retained_since) + LEEWAY;
    if latest_orphan.is_some_and(|time| time > kept_since.max(*losses_known_until)) {
        losses.push(
            "`received` has lost messages, of which some may not have been processed".to_owned(),
        );
    }
    // Each message that was processed before retention took it has left an outcome.
    let never_processed = before.received.taken - orphans.count - after.outcomes.taken;
    if never_processed > 0 && *losses_known_until == Millis(0) {
        losses.push(format!(
            "retention took acknowledged messages from `received` before they were processed ({never_processed} or more)"
        ));
    }

    let mut abandoned = 0_u64;
    for delivery in &survey.waited {
        let is_traceable = survey.tally.has_found(survey.outcome_of(*delivery))?
            || survey.tally.has_found(survey.message_of(*delivery))?;
        if !is_traceable && delivery.logged_at > Some(*losses_known_until) {
            abandoned += 1;
        }
    }
    if abandoned > 0 {
        losses.push(format!(
            "retention took acknowledged messages while they were waiting ({abandoned})"
        ));
    }
    Ok(losses)
}

/// Commands can be written again only as far back as their outcomes go.
fn lost_commands(survey: &Survey, evidence: &Evidence) -> Vec<String> {
    let Evidence {
        after, shrunk, now, ..
    } = evidence;
    let outcomes_since = after.outcomes.whole_since;
    let has_its_beginning = survey
        .oldest_hold
        .is_some_and(|oldest| oldest + LEEWAY < outcomes_since);
    // A projector has its own remedy for a topic that no longer starts at zero.
    let has_lost_holds = shrunk.holds && after.holds.taken == 0 && !has_its_beginning;
    let mut lost = Vec::new();
    if has_lost_holds && outcomes_since > Millis(0) {
        lost.push(Topic::Holds);
    }
    if shrunk.commands && outcomes_since > *now - evidence.horizon {
        lost.push(Topic::Commands);
    }
    let mut losses = Vec::new();
    for topic in lost {
        losses.push(format!(
            "`{}` has lost entries, and those from before {} cannot be written again",
            topic.name(),
            outcomes_since.seconds()
        ));
    }
    losses
}
