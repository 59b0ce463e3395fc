//! Whether a process that writes to the journal can do so just now, for its readiness.

use std::time::Duration;

use parking_lot::RwLock;
use rescind_schemas::Topic;
use tokio::time::sleep;

use crate::{Error, Journal};

const INTERVAL: Duration = Duration::from_secs(1);

/// Unwell until [`Self::probe`] has had an answer.
#[derive(Default)]
pub struct Health {
    last_probe: RwLock<Option<Result<(), Error>>>,
}

impl Health {
    /// Why the journal cannot be used, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        match &*self.last_probe.read() {
            None => Some("the journal is not open yet".into()),
            Some(Err(error)) => Some(error.to_string()),
            Some(Ok(())) => None,
        }
    }

    /// Asks the journal for ever whether it is there.
    pub async fn probe(&self, journal: &Journal) {
        loop {
            let verdict = match journal.ends(&[Topic::Received]).await {
                Ok(_) => journal.write_failure().map_or(Ok(()), Err),
                Err(error) => Err(error),
            };
            *self.last_probe.write() = Some(verdict);
            sleep(INTERVAL).await;
        }
    }
}
