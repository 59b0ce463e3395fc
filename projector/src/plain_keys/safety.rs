//! Whether a Redis can be trusted with plain keys.
//!
//! The writer notices a loss by its offsets, which have no time to live and are used every second.
//! A full Redis evicts other keys first, and then a revoked token works with nothing to show for it.

use std::time::Duration;

use redis::{cmd, pipe};
use rescind_blocklist::{RedisFailure, Stored};
use rescind_schemas::Finding;
use tokio::time::sleep;

use super::store::Store;

const INTERVAL: Duration = Duration::from_secs(10);
const EVICTION: &str = "eviction";

impl Store {
    /// Tries a script, as the writer runs them, and reads the server's settings. It writes nothing.
    pub async fn examine(&self) -> Vec<Finding> {
        let own_key = format!("{}:probe", self.prefix);
        // Redis checks a user's rights to every key that a script is given.
        let keys = [
            own_key.as_str(),
            "revocation:sub:probe",
            "account:disabled:probe",
        ];
        let mut script = cmd("EVAL");
        script
            .arg("return redis.call('GET', KEYS[1])")
            .arg(keys.len())
            .arg(&keys);
        if let Err(error) = self.redis.run(pipe().add_command(script)).await {
            let remedy =
                "check the action's redis, and that its user may run scripts on these keys";
            return vec![Finding::fault(
                RedisFailure::from(error).to_string(),
                remedy,
            )];
        }
        Vec::from_iter(self.eviction().await.ok().flatten())
    }

    pub async fn eviction(&self) -> Result<Option<Finding>, rescind_blocklist::Error> {
        if self.allow_eviction {
            return Ok(None);
        }
        // There is only one primary.
        Ok(self.redis.eviction(Stored::PlainKeys).await?.pop())
    }

    /// Never returns. The policy can be changed at any time, and keys are better written than not.
    pub async fn watch_eviction(&self) {
        loop {
            match self.eviction().await {
                Ok(Some(finding)) => self.vitals.report(EVICTION, finding),
                Ok(None) => self.vitals.clear(EVICTION),
                // The writer reports a Redis that is away.
                Err(_) => {}
            }
            sleep(INTERVAL).await;
        }
    }
}
