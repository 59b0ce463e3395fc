//! What `rescind doctor` finds out about the journal: its topics, its disk and its clock.

use std::time::Duration;

use rescind_schemas::{
    Finding, Millis, Received, Topic,
    setup::{Check, count},
};
use tokio::time::timeout;

use crate::{Config, Create, Error, Journal, JournalKind, Positions, TopicReport};

/// Soon enough to leave the checks that need the journal their time.
const PATIENCE: Duration = Duration::from_secs(8);

/// The journal, as far as other checks can use it.
#[derive(Clone)]
pub enum Attached {
    /// Something has been written to it.
    InUse(Journal),
    /// It does not exist, or nothing was ever written to it.
    Unused,
    /// It gave no answer.
    Unreachable,
}

impl Attached {
    /// The journal, if there is anything in it to check.
    pub fn in_use(&self) -> Option<&Journal> {
        match self {
            Self::InUse(journal) => Some(journal),
            Self::Unused | Self::Unreachable => None,
        }
    }
}

/// Looks at the journal without changing it.
pub async fn attach(config: &Config) -> Attached {
    let attached = async {
        let journal = crate::attach(config).await?;
        // A processor writes a tick as soon as it starts.
        let topics = [Topic::Received, Topic::Waiting, Topic::Commands];
        let ends = journal.ends(&topics).await?;
        Ok(ends.values().any(|end| *end > 0).then_some(journal))
    };
    match timeout(PATIENCE, attached).await {
        Ok(Ok(Some(journal))) => Attached::InUse(journal),
        Ok(Ok(None) | Err(Error::Unsafe(_))) => Attached::Unused,
        Ok(Err(_)) | Err(_) => Attached::Unreachable,
    }
}

/// Whether every topic exists, and is set up so that nothing is lost. See [`crate::open()`] for `horizon`.
pub async fn topics(config: &Config, horizon: Duration) -> Check {
    let (name, remedy) = match config.kind {
        JournalKind::Embedded => ("embedded", "check journal.path, and who may write there"),
        JournalKind::Kafka => (
            "kafka",
            "check journal.brokers, journal.tls and journal.sasl",
        ),
    };
    let topics = match crate::topics(config, horizon, Create::Nothing).await {
        Ok(topics) => topics,
        Err(error) => {
            let finding = Finding::fault(error.to_string(), remedy);
            return Check::new("journal", name, "", [finding]);
        }
    };
    if is_made_at_the_start(config, &topics) {
        return Check::new("journal", name, "not made yet; `rescind run` makes it", []);
    }
    let present = topics.iter().filter(|topic| topic.partitions > 0).count();
    let findings = topics.into_iter().flat_map(|topic| topic.findings);
    let findings = findings.chain(disk_space(config));
    Check::new("journal", name, count(present, "topic"), findings)
}

/// A message is dated by ingest, then by the journal, and then we look: no time may be later than
/// the next. `None` if there is no entry to go by.
pub async fn clock(journal: &Journal) -> Option<Check> {
    let topics = [Topic::Received, Topic::Commands];
    let starts = journal.starts(&topics).await.ok()?;
    let mut last_offsets = Positions::new();
    for (lane, end) in journal.ends(&topics).await.ok()? {
        if starts.get(&lane) < Some(&end) {
            last_offsets.insert(lane, end - 1);
        }
    }
    let entries = journal.entries_at(last_offsets).await.ok()?;

    let latest = entries.iter().map(|entry| entry.time).max()?;
    let lead = latest.since(Millis::now());
    let mut findings = Vec::from_iter(Finding::of_clocks("the journal's clock", "this one", lead));

    let messages = entries
        .iter()
        .filter(|entry| entry.lane.topic == Topic::Received);
    if let Some(entry) = messages.max_by_key(|entry| entry.time)
        && let Ok(message) = entry.parse::<Received>()
    {
        let lead = message.logged_at().since(entry.time);
        findings.extend(Finding::of_clocks("ingest's clock", "the journal's", lead));
    }
    let summary = if findings.is_empty() {
        "its latest entries are in the past"
    } else {
        ""
    };
    Some(Check::new("clock", "journal", summary, findings))
}

fn is_made_at_the_start(config: &Config, topics: &[TopicReport]) -> bool {
    match config.kind {
        JournalKind::Embedded => topics.iter().all(|topic| topic.partitions == 0),
        JournalKind::Kafka => {
            config.create_topics && topics.iter().all(|topic| topic.is_yet_to_be_made)
        }
    }
}

/// Whether the embedded journal's disk is full, or about to be.
fn disk_space(config: &Config) -> Option<Finding> {
    const LEAST: u64 = 1 << 20;
    const COMFORTABLE: u64 = 100 << 20;
    if config.kind != JournalKind::Embedded {
        return None;
    }
    let disk = rustix::fs::statvfs(&config.path).ok()?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    (free < COMFORTABLE).then(|| Finding {
        fault: free < LEAST,
        problem: format!(
            "its disk has {} MiB free, and once that is full every event gets 503",
            free >> 20
        ),
        remedy: "enlarge the disk of journal.path, or free some space on it".into(),
    })
}
