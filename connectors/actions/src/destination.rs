//! The seam between an action and the system that it tells.

use std::{error::Error, fmt, time::Duration};

use async_trait::async_trait;
use rescind_schemas::{Digest, Finding, Notice};

/// An attempt is never broken off for a shutdown or a rebalance, so it must end well within the drain.
pub(crate) const MAX_ATTEMPT: Duration = Duration::from_secs(10);

/// Where an action's events go. Filters, retries and dead letters are the action's business.
#[async_trait]
pub trait Destination: Send + Sync {
    /// Why there is nothing to do here about the notice, if so.
    fn skips(&self, notice: &Notice) -> Option<Skip>;

    /// One attempt. `id` is the same in every attempt and every repeat.
    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<Effect, Fault>;

    /// Tries as much of a delivery as it can without ending anything. It is called every few seconds.
    async fn probe(&self) -> Result<(), Fault>;

    /// For `rescind doctor`, once the probe has passed: what takes more work to find out.
    async fn inspect(&self) -> Vec<Finding>;

    /// Whether it passes the event on with its time, where others end sessions as of now. If so,
    /// it is owed every reaction by default, and only our own delay counts towards `max_age`.
    fn forwards_events(&self) -> bool {
        false
    }
}

/// What an attempt that succeeded has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The destination has taken it.
    Delivered,
    /// It has answered with a status under `accept`, as for a user whom it does not know.
    Tolerated,
    /// Sessions were looked for, and deleted one by one.
    Deleted {
        /// Those that were there.
        sessions: usize,
        /// The ids in an index that had no session.
        stale_ids: usize,
    },
}

/// Why a notice is not delivered, and is no dead letter either. The words go to the log.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Skip {
    /// As configured.
    #[error("{0}")]
    NotMeant(&'static str),
    /// The subject lacks the kind of identifier by which the destination knows it.
    #[error("{0}")]
    Unnamed(&'static str),
    /// The destination is left without something that its owner may expect it to get.
    #[error("{0}")]
    Unable(&'static str),
}

/// A failed attempt. Its cause must hold no secret, since it goes into the dead letter.
#[derive(Debug)]
pub struct Fault {
    cause: Box<dyn Error + Send + Sync>,
    /// The least pause before another attempt. `None` if that would fail alike.
    pub(crate) retry_after: Option<Duration>,
    remedy: Option<&'static str>,
}

impl Fault {
    /// Another attempt may succeed.
    pub fn passing(cause: impl Error + Send + Sync + 'static) -> Self {
        Self::busy(cause, Duration::ZERO)
    }

    /// Another attempt may succeed, once `pause` has passed.
    pub fn busy(cause: impl Error + Send + Sync + 'static, pause: Duration) -> Self {
        Self {
            cause: Box::new(cause),
            retry_after: Some(pause),
            remedy: None,
        }
    }

    /// Another attempt would fail alike.
    pub fn lasting(cause: impl Error + Send + Sync + 'static) -> Self {
        Self {
            cause: Box::new(cause),
            retry_after: None,
            remedy: None,
        }
    }

    /// The same, with what would mend it, if that is known.
    pub fn with_remedy(self, remedy: impl Into<Option<&'static str>>) -> Self {
        Self {
            remedy: remedy.into(),
            ..self
        }
    }

    pub(crate) fn finding(&self) -> Finding {
        let remedy = self
            .remedy
            .unwrap_or("check the action's settings, and its destination");
        Finding::fault(self.to_string(), remedy)
    }

    pub(crate) fn is_lasting(&self) -> bool {
        self.retry_after.is_none()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl Error for Fault {}
