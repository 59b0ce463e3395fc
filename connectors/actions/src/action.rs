//! An action: a name, filters, and a destination.

use std::sync::Arc;

use rescind_journal::{Deliveries, Tally};
use rescind_schemas::{DeadLetter, Digest, Finding, MessageId, Notice, setup::count};
use rescind_trust::TokenIssuer;
use tokio::time::timeout;

use crate::{
    ActionConfig, Destination, Effect, Fault, Skip, destination::MAX_ATTEMPT, health::Health,
};

/// One `[actions.NAME]` that delivers events.
pub struct Action {
    pub(crate) name: String,
    pub(crate) config: ActionConfig,
    pub(crate) issuer: Arc<TokenIssuer>,
    pub(crate) destination: Box<dyn Destination>,
    pub(crate) deliveries: Deliveries,
    pub(crate) health: Health,
}

/// Why a dead letter was not delivered this time either.
#[derive(Debug, thiserror::Error)]
pub enum ResendError {
    /// It has no notice.
    #[error("the letter does not say whom its event concerns")]
    NoSubject,
    /// The same identifier may be another person there.
    #[error("the action now serves another issuer")]
    OtherIssuer,
    /// The destination, as it is configured now, has nothing to do about it.
    #[error(transparent)]
    Skipped(Skip),
    /// The attempt failed.
    #[error(transparent)]
    Failed(#[from] Fault),
}

#[derive(Debug, thiserror::Error)]
#[error("the target took more than {MAX_ATTEMPT:?}")]
struct TooSlow;

impl Action {
    /// `issuer` is the one that `config` names.
    pub fn new(
        name: &str,
        config: &ActionConfig,
        issuer: Arc<TokenIssuer>,
        destination: Box<dyn Destination>,
    ) -> Self {
        Self {
            name: name.into(),
            config: config.clone(),
            issuer,
            destination,
            deliveries: Deliveries::new(name),
            health: Health::new(name),
        }
    }

    /// One attempt, whatever the letter's age, with the destination as it is configured now.
    pub async fn resend(&self, letter: &DeadLetter) -> Result<(), ResendError> {
        let notice = letter.notice.as_ref().ok_or(ResendError::NoSubject)?;
        if notice.issuer != self.issuer.iss {
            return Err(ResendError::OtherIssuer);
        }
        if let Some(skip) = self.destination.skips(notice) {
            return Err(ResendError::Skipped(skip));
        }
        self.attempt(letter.id, notice).await?;
        Ok(())
    }

    /// For `rescind doctor`: it tries the destination, and ends nothing. `open_letters` may be of any action.
    pub async fn examine(&self, open_letters: &[DeadLetter]) -> Vec<Finding> {
        let mut findings = match self.destination.probe().await {
            Ok(()) => self.destination.inspect().await,
            Err(fault) => vec![fault.finding()],
        };
        let ours = Vec::from_iter(
            open_letters
                .iter()
                .filter(|letter| letter.action == self.name),
        );
        if let Some(latest) = ours.last() {
            findings.push(Finding::warning(
                format!(
                    "it has {}; of the latest: {}",
                    count(ours.len(), "open dead letter"),
                    latest.reason
                ),
                "once that is mended, run `rescind dead-letters resend --all`",
            ));
        }
        findings
    }

    pub(crate) async fn attempt(&self, id: Digest, notice: &Notice) -> Result<Effect, Fault> {
        match timeout(MAX_ATTEMPT, self.destination.deliver(id, notice)).await {
            Ok(result) => result,
            Err(_) => Err(Fault::passing(TooSlow)),
        }
    }

    pub(crate) fn skip(&self, message: MessageId, skip: Skip) {
        match skip {
            Skip::NotMeant(why) => {
                tracing::debug!(action = self.name, id = %message, why, "skipping an event")
            }
            Skip::Unnamed(why) | Skip::Unable(why) => {
                tracing::warn!(action = self.name, id = %message, why, "skipping an event")
            }
        }
        if let Skip::Unnamed(why) = skip {
            self.health.note_unnamed(why);
        }
        self.deliveries.add(Tally::Skipped, 1);
    }
}
