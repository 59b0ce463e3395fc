//! The results of looking at a running deployment.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use super::roughly;
use crate::CLOCK_TOLERANCE;

/// One thing that was looked at: a line of `rescind doctor`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Check {
    /// The kind of thing, such as `blocklist`.
    pub area: &'static str,
    /// Which one, if there may be several.
    pub name: String,
    /// What was seen, in a few words.
    pub summary: String,
    /// Empty if all is well.
    pub findings: Vec<Finding>,
}

/// What a check of the set-up found wrong, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// Whether revocations can be lost or refused. If not, it is a warning.
    pub fault: bool,
    /// What is wrong.
    pub problem: String,
    /// What to do about it.
    pub remedy: String,
}

impl Check {
    /// See the fields.
    pub fn new(
        area: &'static str,
        name: impl Into<String>,
        summary: impl Into<String>,
        findings: impl IntoIterator<Item = Finding>,
    ) -> Self {
        Self {
            area,
            name: name.into(),
            summary: summary.into(),
            findings: findings.into_iter().collect(),
        }
    }
}

impl Finding {
    /// Something through which revocations can be lost or refused.
    pub fn fault(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            fault: true,
            problem: problem.into(),
            remedy: remedy.into(),
        }
    }

    /// Something that deserves a look, and loses nothing.
    pub fn warning(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            fault: false,
            ..Self::fault(problem, remedy)
        }
    }

    /// For two of Rescind's own clocks, if the first leads by more than [`CLOCK_TOLERANCE`].
    pub fn of_clocks(leader: &str, other: &str, lead: Duration) -> Option<Self> {
        let problem = format!("{leader} is at least {} ahead of {other}", roughly(lead));
        (lead > CLOCK_TOLERANCE).then(|| Self::fault(problem, "synchronize both with NTP"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.problem, self.remedy)
    }
}
