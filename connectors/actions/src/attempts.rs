//! Carrying a delivery out.
//!
//! A destination may be down for long, and must not block its partition for ever. The invariant:
//! a delivery is [`Progress::Done`] only once the destination has taken it or the journal has its
//! dead letter. Its offset is committed only then, so no event is dropped unseen.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use rescind_journal::{Error, Journal, Tally};
use rescind_schemas::{DeadLetter, Digest, Millis, Notice, V1, Withheld};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    Action, Effect, Fault, dead_letters,
    delivery::{Content, Delivery, Undelivered},
};

const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(200))
    .with_max_delay(Duration::from_secs(10))
    .with_jitter()
    .without_max_times();

#[derive(PartialEq, Eq)]
pub(crate) enum Progress {
    Done,
    /// It was halted between two attempts.
    StillOwed,
}

/// How a series of attempts ended.
enum Attempts {
    Delivered(Effect),
    GivenUp(Fault),
    Halted,
}

impl Action {
    /// Delivers, or else leaves a dead letter. `halt` ends the pause between two attempts.
    pub(crate) async fn carry_out(
        &self,
        journal: &Journal,
        delivery: Delivery,
        halt: &CancellationToken,
    ) -> Result<Progress, Error> {
        let Delivery {
            id,
            message,
            content,
        } = delivery;
        let (notice, why) = match content {
            Content::Unknown(why) => (None, why),
            Content::Replayed(notice) => (Some(notice), Undelivered::Withheld(Withheld::Replayed)),
            Content::Fresh(notice) if self.is_too_old(&notice, Millis::now()) => {
                (Some(notice), Undelivered::Withheld(Withheld::TooOld))
            }
            Content::Fresh(notice) => match self.keep_trying(id, &notice, halt).await {
                Attempts::Delivered(effect) => {
                    self.record(&notice, effect);
                    return Ok(Progress::Done);
                }
                Attempts::Halted => {
                    self.health.note_halt();
                    return Ok(Progress::StillOwed);
                }
                Attempts::GivenUp(fault) => (Some(notice), Undelivered::Failed(fault)),
            },
        };
        let reason = why.to_string();
        tracing::error!(action = self.name, letter = %id, id = %message, reason, "leaving a dead letter");
        let letter = DeadLetter {
            v: V1,
            id,
            action: self.name.clone(),
            message,
            failed_at: Millis::now(),
            reason,
            withheld: match why {
                Undelivered::Withheld(withheld) => Some(withheld),
                _ => None,
            },
            notice,
        };
        dead_letters::post(journal, letter).await?;
        if matches!(why, Undelivered::Failed(_)) {
            self.health.note_letter(id, Millis::now());
        }
        self.deliveries.add(Tally::Dead, 1);
        Ok(Progress::Done)
    }

    fn record(&self, notice: &Notice, effect: Effect) {
        self.health.note_success(effect, Millis::now());
        let mut result = Tally::Delivered;
        if let Effect::Deleted {
            sessions,
            stale_ids,
        } = effect
        {
            if stale_ids > 0 {
                tracing::warn!(action = self.name, id = %notice.message, sessions, stale_ids, "some ids in the index deleted nothing");
            }
            if sessions == 0 {
                result = Tally::NoSessions;
            }
        }
        self.deliveries.add(result, 1);
    }

    /// For `retry_for`, counted from the first failure.
    async fn keep_trying(&self, id: Digest, notice: &Notice, halt: &CancellationToken) -> Attempts {
        let mut pauses = BACKOFF.build();
        let mut first_failure = None;
        loop {
            let fault = match self.attempt(id, notice).await {
                Ok(effect) => return Attempts::Delivered(effect),
                Err(fault) => fault,
            };
            self.health.note_failure(&fault);
            let Some(retry_after) = fault.retry_after else {
                return Attempts::GivenUp(fault);
            };
            let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
            let time_left = self.config.retry_for.0.saturating_sub(failing_for);
            let pause = pauses
                .next()
                .unwrap_or_default()
                .max(retry_after)
                .min(time_left);
            // Also when no attempt will follow: the next event would meet the same answer.
            if halt.run_until_cancelled(sleep(pause)).await.is_none() {
                return Attempts::Halted;
            }
            if time_left <= retry_after {
                return Attempts::GivenUp(fault);
            }
            tracing::warn!(action = self.name, id = %notice.message, why = %fault, "trying again");
            self.deliveries.add(Tally::Retried, 1);
        }
    }

    /// A late action also ends the sessions that began since, so it is an operator's decision.
    fn is_too_old(&self, notice: &Notice, now: Millis) -> bool {
        let since = if self.destination.forwards_events() {
            notice.arrived_at
        } else {
            notice.at.millis()
        };
        now.since(since) > self.config.max_age.0
    }
}
