//! Whether each blocklist is safely set up, complete and fresh.

use futures_util::future::join_all;
use reqwest::Method;
use rescind_blocklist::{Error, StoreKind};
use rescind_schemas::{Finding, Millis};

use super::{Check, clocks, journal::Attached, roughly};
use crate::{commands::output::count, config::Config};

const PROJECT: &str = "start a projector, or read the log of the one that runs";

pub async fn check(config: &Config, attached: Attached) -> Vec<Check> {
    let checks = config.blocklists.iter().map(async |(name, settings)| {
        let examined = match settings.kind {
            StoreKind::Memory if name == config.gate_blocklist() => {
                Ok(in_memory(config, &attached).await)
            }
            StoreKind::Memory => Ok(("in memory, and read by no gate".into(), Vec::new())),
            _ => on_a_server(config, settings, &attached).await,
        };
        let (summary, findings) = examined.unwrap_or_else(|error| {
            let remedy = match error {
                Error::Unreadable(_) => {
                    "run the release that wrote it, or `rescind replay rebuild`"
                }
                _ => "check its address, its password and its TLS settings",
            };
            (
                String::new(),
                vec![Finding::fault(error.to_string(), remedy)],
            )
        });
        Check::new("blocklist", name, summary, findings)
    });
    join_all(checks).await
}

/// Only the gate that has it can tell.
async fn in_memory(config: &Config, attached: &Attached) -> (String, Vec<Finding>) {
    let readiness = match attached {
        Attached::InUse(_) => readiness(config).await,
        Attached::Unused | Attached::Unreachable => None,
    };
    match readiness {
        None => ("in each gate's memory; none runs here".into(), Vec::new()),
        Some(Ok(())) => (
            "in each gate's memory; the service here is ready".into(),
            Vec::new(),
        ),
        Some(Err(finding)) => ("in each gate's memory".into(), vec![finding]),
    }
}

/// What the service on this host says of itself, if one runs.
async fn readiness(config: &Config) -> Option<Result<(), Finding>> {
    let outbound = config.directory.outbound();
    let url = format!("{}/readyz", config.listeners.admin.local_url(8082));
    let request = outbound
        .request(Method::GET, &outbound.endpoint(&url).ok()?)
        .ok()?;
    let answer = outbound.send(request).await.ok()?;
    if answer.status.is_success() {
        return Some(Ok(()));
    }
    let said = String::from_utf8_lossy(&answer.body);
    let why: String = said.trim().replace('\n', "; ").chars().take(600).collect();
    Some(Err(Finding::fault(
        format!("the service here is not ready: {why}"),
        "read its log",
    )))
}

async fn on_a_server(
    config: &Config,
    settings: &rescind_blocklist::Config,
    attached: &Attached,
) -> Result<(String, Vec<Finding>), Error> {
    let store = rescind_blocklist::open(settings)?;
    let mut findings = store.inspect().await?;
    let identity = match attached {
        Attached::InUse(journal) => journal.identity().await.ok(),
        _ => None,
    };
    let checkpoints = store.checkpoints().await?;
    let now = Millis::now();

    let incomplete = checkpoints
        .iter()
        .filter(|checkpoint| !checkpoint.is_complete())
        .count();
    if incomplete == checkpoints.len() && matches!(attached, Attached::Unused) {
        return Ok(("not built yet; `rescind run` builds it".into(), findings));
    }
    let noted = checkpoints
        .first()
        .and_then(|first| first.note.problem.clone());
    if incomplete > 0 {
        let problem = format!(
            "it is incomplete in {incomplete} of {}, so gates answer 503",
            count(checkpoints.len(), "shard")
        );
        findings.push(Finding::fault(
            problem,
            noted.unwrap_or_else(|| PROJECT.into()),
        ));
        return Ok(("incomplete".into(), findings));
    }
    if identity.is_some_and(|ours| {
        checkpoints
            .iter()
            .any(|checkpoint| checkpoint.journal != ours)
    }) {
        findings.push(Finding::fault(
            "it was built from another journal",
            "give each journal its own blocklist prefix",
        ));
    }
    let times = || checkpoints.iter().map(|checkpoint| checkpoint.as_of);
    let age = now.since(times().min().unwrap_or_default());
    if age > config.gate.max_staleness.0 {
        let remedy = noted.unwrap_or_else(|| {
            format!("{PROJECT}; if it is well, compare its clock with this one")
        });
        findings.push(Finding::fault(
            "it is stale, so sensitive routes answer 503",
            remedy,
        ));
    }
    if findings.is_empty() && matches!(attached, Attached::InUse(_)) {
        // As on a full disk, which no checkpoint shows.
        findings.extend(readiness(config).await.and_then(Result::err));
    }
    let latest = times().max().unwrap_or_default();
    findings.extend(clocks::between_ours(
        "the projector's clock",
        "this one",
        latest.since(now),
    ));
    Ok((
        format!(
            "{}, complete as of {} ago",
            count(checkpoints.len(), "shard"),
            roughly(age)
        ),
        findings,
    ))
}
