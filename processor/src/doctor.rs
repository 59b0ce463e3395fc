//! What `rescind doctor` finds out about the processors: whether they keep up, and what waits.

use std::time::Duration;

use rescind_journal::{
    Doubt, Edges, Error, Journal, OlderProcessors, PROCESSOR_GROUP, Progress, WaitingRoom,
};
use rescind_schemas::{
    Backlog, Finding, Lane, Millis, Topic,
    setup::{Check, count, roughly},
};

/// It reads the journal alone, and so needs no processor to answer. A message that has been
/// unenforced for longer than `patience` is a fault.
pub async fn examine(journal: &Journal, patience: Duration) -> Check {
    progress(journal, patience).await.unwrap_or_else(|error| {
        let remedy =
            "grant Read on the topics and Describe on the groups, to have its progress checked";
        Check::new(
            "processor",
            "",
            "",
            [Finding::warning(error.to_string(), remedy)],
        )
    })
}

async fn progress(journal: &Journal, patience: Duration) -> Result<Check, Error> {
    let ends = journal.ends(&[Topic::Received]).await?;
    let lanes = Vec::from_iter(ends.keys().copied());
    let lag = journal.lag(PROCESSOR_GROUP, &ends).await?;
    let mut findings = Vec::new();

    if let Some(arrival) = oldest_unprocessed(journal, &lanes).await? {
        let age = Millis::now().since(arrival);
        if age > patience {
            findings.push(Finding::fault(
                format!(
                    "a message that arrived {} ago is not processed",
                    roughly(age)
                ),
                "start a processor, or read the log of the one that runs",
            ));
        }
    }
    if let Some(doubt) = doubt(journal, &lanes).await? {
        findings.push(Finding::fault(
            doubt.to_string(),
            "start a processor, which reconciles the journal, or read the log of the one that runs",
        ));
    }
    let backlog = WaitingRoom::read(journal).await?.backlog;
    findings.extend(findings_in(&backlog, patience, Millis::now()));

    let summary = format!(
        "{} behind, {} waiting",
        count(lag, "message"),
        backlog.parked().len()
    );
    Ok(Check::new("processor", "", summary, findings))
}

async fn oldest_unprocessed(journal: &Journal, lanes: &[Lane]) -> Result<Option<Millis>, Error> {
    let mut next = journal.starts(&[Topic::Received]).await?;
    for (lane, committed) in journal.committed(PROCESSOR_GROUP, lanes).await? {
        next.entry(lane)
            .and_modify(|start| *start = committed.max(*start));
    }
    let entries = journal.entries_at(next).await?;
    Ok(entries.iter().map(|entry| entry.time).min())
}

fn findings_in(backlog: &Backlog, patience: Duration, now: Millis) -> Vec<Finding> {
    let mut findings = Vec::new();
    if backlog.is_importing() {
        findings.push(Finding::fault(
            "an import has not finished",
            "run `rescind import` again",
        ));
    }
    for loss in backlog.losses().values() {
        findings.push(Finding::fault(
            format!("{loss}, so gates answer 503"),
            "have the senders repeat what they can, then run `rescind reconcile --accept`",
        ));
    }
    if !backlog.of_a_later_release().is_empty() {
        findings.push(Finding::fault(
            "messages of a later release wait, unenforced",
            "upgrade, or give them up with `rescind reconcile --accept`",
        ));
    }
    let mut parked = backlog.parked().values();
    if let Some(overdue) = parked.find(|parked| now.since(parked.since) > patience) {
        let since = overdue.since.seconds();
        let problem = format!(
            "a message from {} has waited since {since}, unenforced",
            overdue.source
        );
        findings.push(Finding::fault(problem, overdue.remedy()));
    }
    findings
}

/// Why projectors do not believe the processor's offsets, if they do not.
async fn doubt(journal: &Journal, lanes: &[Lane]) -> Result<Option<Doubt>, Error> {
    let progress = Progress::read(journal, lanes).await?;
    let mut older = OlderProcessors::default();
    for seal in progress.seals(&Edges::read(journal).await?).into_values() {
        match seal {
            // A lane without an offset shows as lag, if anything is in it.
            Ok(_) | Err(Doubt::NoOffset | Doubt::Upgrading) => {}
            Err(Doubt::Unsealed) if older.are_around(journal, Millis::now()).await? => {}
            Err(doubt) => return Ok(Some(doubt)),
        }
    }
    Ok(None)
}
