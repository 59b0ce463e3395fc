//! What every part of the processor works with.

use std::{sync::Arc, time::Duration};

use rescind_journal::Journal;
use rescind_trust::Directory;

use crate::output::Output;

#[derive(Clone)]
pub struct Context {
    pub(crate) journal: Journal,
    pub(crate) directory: Arc<Directory>,
    pub(crate) audit_retention: Duration,
    pub(crate) output: Arc<Output>,
}

impl Context {
    pub fn new(journal: Journal, directory: Arc<Directory>, audit_retention: Duration) -> Self {
        Self {
            output: Output::new(&directory).into(),
            journal,
            directory,
            audit_retention,
        }
    }
}
