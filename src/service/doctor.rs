//! What `rescind doctor` finds out about the service itself: whether it would start, and whether
//! the one on this host is ready.

use reqwest::Method;
use rescind_gate::Gate;
use rescind_ingest::Ingest;
use rescind_schemas::{
    Finding,
    setup::{Check, Mistakes},
};
use rescind_trust::Answer;

use crate::config::Config;

/// Of a service's reasons, so that a wrong address cannot flood the report.
const MAX_QUOTED: usize = 600;

/// What the service on this host says of itself.
pub enum Readiness {
    NoneRuns,
    Ready,
    Unready(Finding),
}

/// What loads, and still keeps a role from starting.
pub fn obstacles(config: &Config) -> Vec<Finding> {
    let mut mistakes = Mistakes::default();
    for listener in [
        &config.listeners.ingest,
        &config.listeners.gate,
        &config.listeners.admin,
    ] {
        mistakes.note(listener.acceptor());
    }
    mistakes.note(Gate::new(
        &config.gate,
        config.parties.clone(),
        rescind_blocklist::memory(),
    ));
    mistakes.note(Ingest::new(config.parties.clone(), config.streams.clone()));
    let remedy = "mend that key; its role does not start like this";
    mistakes
        .iter()
        .map(|mistake| Finding::fault(mistake.to_string(), remedy))
        .collect()
}

/// Only the gate that has it can tell how it is.
pub async fn blocklist_in_memory(config: &Config, name: &str, journal_is_in_use: bool) -> Check {
    if name != config.gate_blocklist() {
        return Check::new("blocklist", name, "in memory, and read by no gate", []);
    }
    let mut service = Readiness::NoneRuns;
    if journal_is_in_use {
        service = readiness(config).await;
    }
    let summary = match service {
        Readiness::NoneRuns => "in each gate's memory; none runs here",
        Readiness::Ready => "in each gate's memory; the service here is ready",
        Readiness::Unready(_) => "in each gate's memory",
    };
    Check::new("blocklist", name, summary, service.finding())
}

pub async fn readiness(config: &Config) -> Readiness {
    let Some(answer) = ask_readyz(config).await else {
        return Readiness::NoneRuns;
    };
    if answer.status.is_success() {
        return Readiness::Ready;
    }
    let reasons = String::from_utf8_lossy(&answer.body)
        .trim()
        .replace('\n', "; ");
    let quoted: String = reasons.chars().take(MAX_QUOTED).collect();
    Readiness::Unready(Finding::fault(
        format!("the service here is not ready: {quoted}"),
        "read its log",
    ))
}

impl Readiness {
    pub fn finding(self) -> Option<Finding> {
        match self {
            Self::Unready(finding) => Some(finding),
            Self::NoneRuns | Self::Ready => None,
        }
    }
}

async fn ask_readyz(config: &Config) -> Option<Answer> {
    let outbound = config.parties.outbound();
    let url = format!("{}/readyz", config.listeners.admin.local_url());
    let request = outbound.request(Method::GET, &outbound.endpoint(&url).ok()?);
    outbound.send(request.ok()?).await.ok()
}
