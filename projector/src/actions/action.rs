//! An action that events set off: which of them it is owed, and how hard it tries.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use backon::{BackoffBuilder, ExponentialBuilder};
use rescind_journal::{Entry, Error, Journal};
use rescind_schemas::{
    Cause, DeadLetter, Digest, EventReport, MessageId, Millis, Notice, Outcome, Reaction, Span,
    Status, V1,
};
use rescind_trust::{Directory, TokenIssuer};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    ActionConfig, ActionKind, dead_letters,
    metrics::{Deliveries, Tally},
    notices::notices,
    sessions::Sessions,
    ssf::Ssf,
    under,
    webhook::Webhook,
};

/// An attempt is never broken off for a shutdown or a rebalance, so it must end well within the drain.
pub(super) const ATTEMPT: Duration = Duration::from_secs(10);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(200))
    .with_max_delay(Duration::from_secs(10))
    .with_jitter()
    .without_max_times();
/// After any other reaction, the user is meant to stay logged in.
const ENDING: [Reaction; 4] = [
    Reaction::EndSessions,
    Reaction::Disable,
    Reaction::Purge,
    Reaction::RequireReset,
];

const REPLAYED: &str = "it comes from a replay";
const TOO_OLD: &str = "it is older than max_age";

pub struct Action {
    pub(super) name: String,
    pub(super) max_age: Duration,
    config: ActionConfig,
    issuer: Arc<TokenIssuer>,
    target: Box<dyn Target>,
    deliveries: Deliveries,
}

/// Where an action's events go.
#[async_trait]
pub(super) trait Target: Send + Sync {
    /// Why this target has nothing to do about the notice, if so.
    fn skips(&self, notice: &Notice) -> Option<Skip>;

    /// One attempt. `id` is the same in every attempt and every repeat.
    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<(), Fault>;
}

pub(super) enum Skip {
    /// As configured.
    NotMeant(&'static str),
    /// The target is left without something that its owner may expect it to get.
    Unable(&'static str),
}

/// Its words hold no secret, since they go into the dead letter.
#[derive(Debug)]
pub(super) enum Fault {
    Passing {
        why: String,
        retry_after: Option<Duration>,
    },
    Lasting(String),
}

/// Something that an action is owed.
pub(super) struct Delivery {
    pub id: Digest,
    pub message: MessageId,
    notice: Option<Notice>,
    /// Why it becomes a dead letter untried.
    withheld: Option<String>,
}

impl Action {
    /// Demands the action's secrets. It does no I/O, but needs a Tokio runtime.
    pub fn open(name: &str, config: &ActionConfig, directory: &Directory) -> Result<Self, String> {
        let issuer = config.issuer(directory).map_err(under(name))?;
        let max_age = config.max_age.unwrap_or(Span::days(1)).0;
        let target = || -> Result<Box<dyn Target>, String> {
            Ok(match config.kind {
                ActionKind::Sessions => Box::new(Sessions::open(name, config, max_age)?),
                ActionKind::Webhook => Box::new(Webhook::open(config, directory.outbound())?),
                ActionKind::Ssf => Box::new(Ssf::open(config, &issuer, directory.outbound())?),
                ActionKind::PlainKeys => {
                    return Err("kind: plain keys are not delivered event by event".into());
                }
            })
        };
        let target = target().map_err(under(name))?;
        Ok(Self {
            name: name.into(),
            max_age,
            config: config.clone(),
            issuer,
            target,
            deliveries: Deliveries::new(name),
        })
    }

    /// Whether a letter was left on purpose, since sending it would end sessions that began long after its event.
    pub fn withheld(letter: &DeadLetter) -> bool {
        [REPLAYED, TOO_OLD].contains(&letter.reason.as_str())
    }

    /// One attempt, whatever the letter's age, with the target as it is configured now.
    pub async fn resend(&self, letter: &DeadLetter) -> Result<(), String> {
        let notice = letter
            .notice
            .as_ref()
            .ok_or("the letter does not say whom its event concerns")?;
        if notice.issuer != self.issuer.iss {
            return Err("the action now serves another issuer".into());
        }
        if let Some(Skip::NotMeant(why) | Skip::Unable(why)) = self.target.skips(notice) {
            return Err(why.into());
        }
        self.attempt(letter.id, notice)
            .await
            .map_err(|(Fault::Passing { why, .. } | Fault::Lasting(why))| why)
    }

    /// What one entry of `outcomes` means for this action.
    pub(super) fn owed(&self, entry: &Entry) -> Vec<Delivery> {
        let blind = |message, why| Delivery {
            id: self.id(message, ""),
            message,
            notice: None,
            withheld: Some(why),
        };
        let outcome = match entry.parse::<Outcome>() {
            // An imported outcome has had its deliveries.
            Ok(outcome) if outcome.status == Status::Applied && outcome.origin.is_none() => outcome,
            Err(why) if !entry.value.is_empty() => {
                return vec![blind(Digest::of(&[&entry.value]), why)];
            }
            _ => return Vec::new(),
        };
        let mut owed = Vec::new();
        for (index, report) in outcome
            .events
            .iter()
            .enumerate()
            .filter(|(_, it)| it.cause == Cause::Enforced)
        {
            if !self.passes_filters(&outcome, report) {
                self.skip(outcome.message, &Skip::NotMeant("a filter excludes it"));
            } else if outcome.commands.is_empty() {
                return vec![blind(
                    outcome.message,
                    "its outcome is abridged, and names no subject".into(),
                )];
            } else if report.name == "undo" {
                self.skip(
                    outcome.message,
                    &Skip::Unable("an undo cannot take back what was delivered"),
                );
            } else {
                for notice in notices(&outcome, report, &self.issuer) {
                    if let Some(skip) = self.target.skips(&notice) {
                        self.skip(outcome.message, &skip);
                        continue;
                    }
                    let id = self.id(outcome.message, &format!("{index} {}", notice.scope));
                    let withheld = outcome.resent_at.map(|_| REPLAYED.into());
                    owed.push(Delivery {
                        id,
                        message: outcome.message,
                        notice: Some(notice),
                        withheld,
                    });
                }
            }
        }
        owed
    }

    /// Delivers, or else leaves a dead letter. False if `halt` came between two attempts, so that it is still owed.
    pub(super) async fn carry_out(
        &self,
        journal: &Journal,
        delivery: Delivery,
        halt: &CancellationToken,
    ) -> Result<bool, Error> {
        let Delivery {
            id,
            message,
            notice,
            withheld,
        } = delivery;
        let result = match (&notice, withheld) {
            (Some(notice), None) if self.is_too_old(notice, Millis::now()) => {
                Some(Err(TOO_OLD.into()))
            }
            (Some(notice), None) => self.persist(id, notice, halt).await,
            (_, why) => Some(Err(why.unwrap_or_default())),
        };
        match result {
            None => return Ok(false),
            Some(Ok(())) => self.deliveries.add(Tally::Delivered, 1),
            Some(Err(reason)) => {
                tracing::error!(action = self.name, letter = %id, id = %message, reason, "leaving a dead letter");
                let (action, failed_at) = (self.name.clone(), Millis::now());
                dead_letters::post(
                    journal,
                    DeadLetter {
                        v: V1,
                        id,
                        action,
                        message,
                        failed_at,
                        reason,
                        notice,
                    },
                )
                .await?;
                self.deliveries.add(Tally::Dead, 1);
            }
        }
        Ok(true)
    }

    pub(super) fn skip(&self, message: MessageId, skip: &Skip) {
        match skip {
            Skip::NotMeant(why) => {
                tracing::debug!(action = self.name, id = %message, why, "skipping an event")
            }
            Skip::Unable(why) => {
                tracing::warn!(action = self.name, id = %message, why, "skipping an event")
            }
        }
        self.deliveries.add(Tally::Skipped, 1);
    }

    async fn persist(
        &self,
        id: Digest,
        notice: &Notice,
        halt: &CancellationToken,
    ) -> Option<Result<(), String>> {
        let retry_for = self.config.retry_for.unwrap_or(Span::seconds(60)).0;
        let (mut pauses, mut first_failure) = (BACKOFF.build(), None);
        loop {
            let (why, retry_after) = match self.attempt(id, notice).await {
                Ok(()) => return Some(Ok(())),
                Err(Fault::Lasting(why)) => return Some(Err(why)),
                Err(Fault::Passing { why, retry_after }) => (why, retry_after.unwrap_or_default()),
            };
            let left =
                retry_for.saturating_sub(first_failure.get_or_insert_with(Instant::now).elapsed());
            // Also when no attempt will follow: the next event would meet the same answer.
            halt.run_until_cancelled(sleep(
                pauses.next().unwrap_or_default().max(retry_after).min(left),
            ))
            .await?;
            if left <= retry_after {
                return Some(Err(why));
            }
            tracing::warn!(action = self.name, id = %notice.message, why, "trying again");
            self.deliveries.add(Tally::Retried, 1);
        }
    }

    async fn attempt(&self, id: Digest, notice: &Notice) -> Result<(), Fault> {
        let late = |_| {
            Err(Fault::passing(format_args!(
                "the target took more than {ATTEMPT:?}"
            )))
        };
        timeout(ATTEMPT, self.target.deliver(id, notice))
            .await
            .unwrap_or_else(late)
    }

    fn passes_filters(&self, outcome: &Outcome, report: &EventReport) -> bool {
        let ActionConfig {
            kind,
            events,
            reactions,
            sources,
            ..
        } = &self.config;
        let reactions = reactions
            .as_deref()
            .or((*kind != ActionKind::Ssf).then_some(&ENDING[..]));
        let is_its_source = |name: &String| {
            outcome
                .source
                .as_ref()
                .is_some_and(|source| source.name() == name)
        };
        reactions.is_none_or(|reactions| reactions.contains(&report.reaction))
            && events
                .as_ref()
                .is_none_or(|events| events.contains(&report.name))
            && sources
                .as_ref()
                .is_none_or(|sources| sources.iter().any(is_its_source))
    }

    /// A late action also ends the sessions that began since, so it is an operator's decision.
    fn is_too_old(&self, notice: &Notice, now: Millis) -> bool {
        // A forwarded event keeps its time, so only our own delay counts.
        let since = if self.config.kind == ActionKind::Ssf {
            notice.arrived_at
        } else {
            notice.at.millis()
        };
        now.since(since) > self.max_age
    }

    fn id(&self, message: MessageId, part: &str) -> Digest {
        Digest::of(&[self.name.as_bytes(), &message.hex(), part.as_bytes()])
    }
}

impl Fault {
    pub fn passing(why: impl std::fmt::Display) -> Self {
        Self::Passing {
            why: why.to_string(),
            retry_after: None,
        }
    }
}
