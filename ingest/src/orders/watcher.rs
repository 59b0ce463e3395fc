//! Reads what became of orders, for an operator who waits.

use std::{collections::HashMap, time::Duration};

use rescind_journal::{Journal, Positions};
use rescind_schemas::{MessageId, Outcome, Status, Topic};
use tokio::time::timeout;

/// How long orders are held back to find where the topic ends.
const MAX_START: Duration = Duration::from_secs(2);

/// The latest outcome of each order, if it has one yet.
pub(super) type Outcomes = HashMap<MessageId, Option<Outcome>>;

/// A place in the topic `outcomes`. Taken before orders are appended, it lies before all of theirs.
pub(super) struct Watcher<'a> {
    journal: &'a Journal,
    from: Positions,
}

impl<'a> Watcher<'a> {
    /// `None` if the journal fails, or is slow.
    pub async fn from_now(journal: &'a Journal) -> Option<Self> {
        let ends = timeout(MAX_START, journal.ends(&[Topic::Outcomes])).await;
        let Ok(Ok(from)) = ends else {
            return None;
        };
        Some(Self { journal, from })
    }

    /// Returns once every one of `outcomes` is final. If it is cancelled, they keep what it has read.
    pub async fn fill(self, outcomes: &mut Outcomes) -> Result<(), rescind_journal::Error> {
        let mut reader = self.journal.read(self.from).await?;
        while !outcomes.values().all(is_final) {
            let batch = reader.next().await?;
            for entry in &batch.entries {
                if let Ok(outcome) = entry.parse::<Outcome>()
                    && let Some(ours) = outcomes.get_mut(&outcome.message)
                {
                    *ours = Some(outcome);
                }
            }
        }
        Ok(())
    }
}

fn is_final(outcome: &Option<Outcome>) -> bool {
    outcome
        .as_ref()
        .is_some_and(|outcome| outcome.status != Status::Waiting)
}
