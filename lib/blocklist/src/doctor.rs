//! What `rescind doctor` finds out about a blocklist on a server: whether it is safely set up,
//! complete and fresh.

use std::time::Duration;

use rescind_schemas::{
    Finding, Millis,
    setup::{Check, count, roughly},
};

use crate::{Blocklist, Config, Error, open};

const START_A_PROJECTOR: &str = "start a projector, or read the log of the one that runs";

/// What the blocklist is held against.
pub struct Expectations {
    /// Nothing has been written to the journal, so an empty blocklist is as it should be.
    pub journal_is_unused: bool,
    /// The journal's identity, if it could be read.
    pub journal: Option<String>,
    /// The gates' setting.
    pub max_staleness: Duration,
}

/// The server is set up so that it could drop an entry unnoticed.
#[derive(Debug, thiserror::Error)]
#[error("the blocklist is unsafe: {0}")]
pub struct Unsafe(Finding);

/// Reads the server's settings and every checkpoint, and writes nothing. `second_opinion` is
/// awaited only if those look well, since some troubles, such as a full disk, show in neither.
pub async fn examine(
    name: &str,
    config: &Config,
    expected: &Expectations,
    second_opinion: impl Future<Output = Option<Finding>>,
) -> Check {
    let mut check = Check::new("blocklist", name, "", []);
    let store = match open(config) {
        Ok(store) => store,
        Err(mistakes) => {
            check
                .findings
                .push(Finding::fault(mistakes.to_string(), "mend that key"));
            return check;
        }
    };
    if let Err(error) = fill_in(&mut check, &store, expected, second_opinion).await {
        let remedy = match error {
            Error::Unreadable(_) => "run the release that wrote it, or `rescind replay rebuild`",
            _ => "check its address, its password and its TLS settings",
        };
        check.findings = vec![Finding::fault(error.to_string(), remedy)];
    }
    check
}

/// For a process that starts. One that cannot be reached now is inspected before it is used.
pub async fn refuse_if_unsafe(name: &str, store: &Blocklist) -> Result<(), Unsafe> {
    let Ok(Ok(findings)) = tokio::time::timeout(Duration::from_secs(2), store.inspect()).await
    else {
        return Ok(());
    };
    for finding in findings {
        if finding.fault {
            return Err(Unsafe(finding));
        }
        tracing::warn!(blocklist = name, "{finding}");
    }
    Ok(())
}

async fn fill_in(
    check: &mut Check,
    store: &Blocklist,
    expected: &Expectations,
    second_opinion: impl Future<Output = Option<Finding>>,
) -> Result<(), Error> {
    check.findings = store.inspect().await?;
    let checkpoints = store.checkpoints().await?;
    let now = Millis::now();
    let shards = count(checkpoints.len(), "shard");
    // A projector that knows the cause has written it into the first checkpoint, with its remedy.
    let noted = checkpoints
        .first()
        .and_then(|first| first.note.problem.clone());

    let incomplete = checkpoints
        .iter()
        .filter(|shard| !shard.is_complete())
        .count();
    if incomplete == checkpoints.len() && expected.journal_is_unused {
        check.summary = "not built yet; `rescind run` builds it".into();
        return Ok(());
    }
    if incomplete > 0 {
        check.summary = "incomplete".into();
        check.findings.push(Finding::fault(
            format!("it is incomplete in {incomplete} of {shards}, so gates answer 503"),
            noted.unwrap_or_else(|| START_A_PROJECTOR.into()),
        ));
        return Ok(());
    }

    if let Some(ours) = &expected.journal
        && checkpoints.iter().any(|shard| shard.journal != *ours)
    {
        check.findings.push(Finding::fault(
            "it was built from another journal",
            "give each journal its own blocklist prefix",
        ));
    }
    let times = checkpoints.iter().map(|shard| shard.as_of);
    let oldest = times.clone().min().unwrap_or_default();
    let newest = times.max().unwrap_or_default();
    let age = now.since(oldest);
    if age > expected.max_staleness {
        let unexplained =
            format!("{START_A_PROJECTOR}; if it is well, compare its clock with this one");
        check.findings.push(Finding::fault(
            "it is stale, so sensitive routes answer 503",
            noted.unwrap_or(unexplained),
        ));
    }
    if check.findings.is_empty() {
        check.findings.extend(second_opinion.await);
    }
    let lead = newest.since(now);
    check.findings.extend(Finding::of_clocks(
        "the projector's clock",
        "this one",
        lead,
    ));
    check.summary = format!("{shards}, complete as of {} ago", roughly(age));
    Ok(())
}
