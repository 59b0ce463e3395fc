use std::fmt;

use serde::Serialize;

/// What a check of the set-up found wrong, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// Whether revocations can be lost or refused. If not, it is a warning.
    pub fault: bool,
    pub problem: String,
    pub remedy: String,
}

impl Finding {
    pub fn fault(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            fault: true,
            problem: problem.into(),
            remedy: remedy.into(),
        }
    }

    pub fn warning(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self {
            fault: false,
            ..Self::fault(problem, remedy)
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.problem, self.remedy)
    }
}
