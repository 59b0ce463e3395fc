//! What `rescind doctor` finds out by reading the journal back.

use std::{collections::BTreeMap, time::Duration};

use rescind_blocklist::Blocklist;
use rescind_gate::CensusReport;
use rescind_journal::Journal;
use rescind_processor::{Context, Mode};
use rescind_schemas::{
    Finding, Millis,
    setup::{Check, count},
};
use rescind_trust::Parties;
use tokio::time::timeout;

use crate::{Error, History, last_heard::check_senders, reconcile};

/// What is left of the doctor's deadline after a slow connection.
const PATIENCE: Duration = Duration::from_secs(11);
const IN_FULL: &str = "run `rescind reconcile --check`";

/// Whether messages, outcomes, commands and `blocklists` agree.
pub async fn reconciliation(
    journal: &Journal,
    context: Context,
    blocklists: &BTreeMap<String, Blocklist>,
) -> Check {
    let mut check = Check::new("reconciliation", "", "", []);
    let compared = reconcile(journal, context, blocklists, Mode::Check, &|_, _| {});
    match timeout(PATIENCE, compared).await {
        Err(_) => check.summary = format!("the journal is too long to read here; {IN_FULL}"),
        Ok(Err(error)) => check
            .findings
            .push(Finding::warning(error.to_string(), IN_FULL)),
        Ok(Ok(found)) => {
            check.summary = count(found.journal.messages, "message");
            for difference in found.differences() {
                check
                    .findings
                    .push(Finding::fault(difference, "run `rescind reconcile`"));
            }
            for remark in found.remarks() {
                check.findings.push(Finding::warning(
                    remark,
                    "have the senders repeat what they can",
                ));
            }
        }
    }
    check
}

/// When each sender was last heard, and what became of that message.
pub async fn senders(journal: &Journal, parties: &Parties) -> Vec<Check> {
    check_senders(journal, parties, PATIENCE, Millis::now()).await
}

/// Whether recent events name identifiers that a gate's recent tokens carry.
pub async fn tokens(
    journal: &Journal,
    census: &CensusReport,
    parties: &Parties,
) -> Result<Check, Error> {
    let history = History::new(journal, &|_, _| {});
    let mut findings = Vec::new();
    let misses = history
        .recent_misses(census, parties, Millis::now())
        .await?;
    for miss in misses {
        let messages = count(miss.messages, "recent message");
        findings.push(Finding::warning(
            format!("{messages} from {} may have stopped nobody. Of the latest: {}", miss.source, miss.why),
            format!(
                "unless the ids were mistyped, set {} to the claim that has them, or add one to the tokens",
                miss.setting
            ),
        ));
    }
    let seen: u32 = census.issuers.values().map(|issuer| issuer.tokens).sum();
    let summary = format!("{} seen", count(seen, "recent token"));
    Ok(Check::new("tokens", "", summary, findings))
}
