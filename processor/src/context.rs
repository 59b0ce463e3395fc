//! What every part of the processor works with.

use std::{sync::Arc, time::Duration};

use rescind_journal::Journal;
use rescind_trust::Parties;

use crate::output::Output;

/// The journal, the configured parties and the metrics. A clone shares them.
#[derive(Clone)]
pub struct Context {
    pub(crate) journal: Journal,
    pub(crate) parties: Arc<Parties>,
    pub(crate) audit_retention: Duration,
    pub(crate) output: Arc<Output>,
}

impl Context {
    /// `audit_retention` is how long the journal keeps messages and outcomes. Reconciliation
    /// does not miss what is older.
    pub fn new(journal: Journal, parties: Arc<Parties>, audit_retention: Duration) -> Self {
        Self {
            output: Output::new(&parties).into(),
            journal,
            parties,
            audit_retention,
        }
    }
}
