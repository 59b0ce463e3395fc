//! The topics, and whether the processor keeps up with them.

use std::time::Duration;

use rescind_journal::{
    Create, Doubt, Edges, Error, Journal, JournalKind, OlderProcessors, PROCESSOR_GROUP, Progress,
    WaitingRoom,
};
use rescind_schemas::{Finding, Lane, Millis, Topic};
use tokio::time::timeout;

use super::{Check, roughly};
use crate::{commands::output::count, config::Config};

#[derive(Clone)]
pub enum Attached {
    InUse(Journal),
    /// It does not exist, or nothing was ever written to it.
    Unused,
    Unreachable,
}

pub async fn attach(config: &Config) -> Attached {
    let attached = async {
        let journal = rescind_journal::attach(&config.journal).await?;
        // A processor writes a tick as soon as it starts.
        let ends = journal
            .ends(&[Topic::Received, Topic::Waiting, Topic::Commands])
            .await?;
        Ok(ends.values().any(|end| *end > 0).then_some(journal))
    };
    // Soon enough to leave the other checks their time.
    match timeout(Duration::from_secs(8), attached).await {
        Ok(Ok(Some(journal))) => Attached::InUse(journal),
        Ok(Ok(None) | Err(Error::Unsafe(_))) => Attached::Unused,
        Ok(Err(_)) | Err(_) => Attached::Unreachable,
    }
}

pub async fn topics(config: &Config) -> Vec<Check> {
    let settings = &config.journal;
    let (name, remedy) = match settings.kind {
        JournalKind::Embedded => ("embedded", "check journal.path, and who may write there"),
        JournalKind::Kafka => (
            "kafka",
            "check journal.brokers, journal.tls and journal.sasl",
        ),
    };
    let check = match rescind_journal::topics(settings, config.directory.horizon(), Create::Nothing)
        .await
    {
        Err(error) => Check::new(
            "journal",
            name,
            "",
            [Finding::fault(error.to_string(), remedy)],
        ),
        Ok(topics)
            if topics.iter().all(|topic| topic.partitions == 0)
                && (settings.kind == JournalKind::Embedded
                    || settings.create_topics && are_missing(&topics)) =>
        {
            Check::new("journal", name, "not made yet; `rescind run` makes it", [])
        }
        Ok(topics) => {
            let summary = count(
                topics.iter().filter(|topic| topic.partitions > 0).count(),
                "topic",
            );
            Check::new(
                "journal",
                name,
                summary,
                topics
                    .into_iter()
                    .flat_map(|topic| topic.findings)
                    .chain(rescind_journal::disk_space(settings)),
            )
        }
    };
    vec![check]
}

/// As against hidden by an ACL.
fn are_missing(topics: &[rescind_journal::TopicReport]) -> bool {
    topics
        .iter()
        .flat_map(|topic| &topic.findings)
        .all(|finding| finding.problem.ends_with("does not exist"))
}

pub async fn processor(config: &Config, attached: Attached) -> Vec<Check> {
    let Attached::InUse(journal) = attached else {
        return Vec::new();
    };
    let check = progress(&journal, config.gate.max_staleness.0)
        .await
        .unwrap_or_else(|error| {
            let remedy =
                "grant Read on the topics and Describe on the groups, to have its progress checked";
            Check::new(
                "processor",
                "",
                "",
                [Finding::warning(error.to_string(), remedy)],
            )
        });
    vec![check]
}

async fn progress(journal: &Journal, patience: Duration) -> Result<Check, Error> {
    let mut from = journal.starts(&[Topic::Received]).await?;
    let lanes: Vec<_> = from.keys().copied().collect();
    for (lane, next) in journal.committed(PROCESSOR_GROUP, &lanes).await? {
        from.entry(lane)
            .and_modify(|start| *start = next.max(*start));
    }
    let ends = journal.ends(&[Topic::Received]).await?;
    let lag = journal.lag(PROCESSOR_GROUP, &ends).await?;
    let oldest = journal
        .entries_at(from)
        .await?
        .iter()
        .map(|entry| entry.time)
        .min();
    let mut findings = Vec::new();
    if let Some(age) = oldest
        .map(|time| Millis::now().since(time))
        .filter(|age| *age > patience)
    {
        let problem = format!(
            "a message that arrived {} ago is not processed",
            roughly(age)
        );
        findings.push(Finding::fault(
            problem,
            "start a processor, or read the log of the one that runs",
        ));
    }

    findings.extend(doubt(journal, &lanes).await?.map(|doubt| {
        let remedy =
            "start a processor, which reconciles the journal, or read the log of the one that runs";
        Finding::fault(doubt.to_string(), remedy)
    }));

    let backlog = WaitingRoom::read(journal).await?.backlog;
    if backlog.is_importing() {
        findings.push(Finding::fault(
            "an import has not finished",
            "run `rescind import` again",
        ));
    }
    for loss in backlog.losses().values() {
        let remedy = "have the senders repeat what they can, then run `rescind reconcile --accept`";
        findings.push(Finding::fault(
            format!("{loss}, so gates answer 503"),
            remedy,
        ));
    }
    if !backlog.of_a_later_release().is_empty() {
        let remedy = "upgrade, or give them up with `rescind reconcile --accept`";
        findings.push(Finding::fault(
            "messages of a later release wait, unenforced",
            remedy,
        ));
    }
    let overdue = backlog
        .parked()
        .values()
        .find(|parked| Millis::now().since(parked.since) > patience);
    findings.extend(overdue.map(|parked| {
        let problem = format!(
            "a message from {} has waited since {}, unenforced",
            parked.source,
            parked.since.seconds()
        );
        Finding::fault(problem, parked.remedy())
    }));
    let summary = format!(
        "{} behind, {} waiting",
        count(lag, "message"),
        backlog.parked().len()
    );
    Ok(Check::new("processor", "", summary, findings))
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
