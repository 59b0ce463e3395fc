//! How long to wait before trying again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

const LONGEST: Duration = Duration::from_secs(8);

/// Pauses that double, each with up to as much again at random, so that replicas spread out.
pub(crate) struct Backoff(ExponentialBackoff);

impl Default for Backoff {
    fn default() -> Self {
        let pauses = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(125))
            .with_max_delay(LONGEST);
        Self(pauses.with_jitter().without_max_times().build())
    }
}

impl Backoff {
    pub async fn wait(&mut self, at_least: Duration) {
        tokio::time::sleep(self.0.next().unwrap_or(LONGEST).max(at_least)).await;
    }
}
