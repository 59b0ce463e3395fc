//! Whether messages, outcomes, commands and blocklists agree.

use std::time::Duration;

use rescind_audit::{Reconciliation, reconcile};
use rescind_processor::Mode;
use rescind_schemas::Finding;
use tokio::time::timeout;

use super::{Check, journal::Attached};
use crate::{commands::output::count, config::Config};

/// What is left of the doctor's deadline after a slow connection.
const PATIENCE: Duration = Duration::from_secs(11);
const IN_FULL: &str = "run `rescind reconcile --check`";

pub async fn check(config: &Config, attached: Attached) -> Vec<Check> {
    let Attached::InUse(journal) = attached else {
        return Vec::new();
    };
    let compared = async {
        let (context, blocklists) = (config.processing(&journal), config.shared_blocklists()?);
        reconcile(&journal, context, &blocklists, Mode::Check, &|_, _| {}).await
    };
    let (summary, findings) = match timeout(PATIENCE, compared).await {
        Ok(Ok(found)) => (count(found.journal.messages, "message"), findings(&found)),
        Ok(Err(error)) => (
            String::new(),
            vec![Finding::warning(error.to_string(), IN_FULL)],
        ),
        Err(_) => (
            format!("the journal is too long to read here; {IN_FULL}"),
            Vec::new(),
        ),
    };
    vec![Check::new("reconciliation", "", summary, findings)]
}

fn findings(found: &Reconciliation) -> Vec<Finding> {
    let mut findings = Vec::new();
    for difference in found.differences() {
        findings.push(Finding::fault(difference, "run `rescind reconcile`"));
    }
    for remark in found.remarks() {
        findings.push(Finding::warning(
            remark,
            "have the senders repeat what they can",
        ));
    }
    findings
}
