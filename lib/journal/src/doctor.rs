//! What `rescind doctor` finds out about the journal: its topics, its brokers, its consumer
//! groups, its disk and its clock.

use std::time::Duration;

use futures_util::future::join_all;
use rescind_schemas::{
    Finding, Millis, Received, Topic,
    setup::{Check, count},
};
use tokio::{net::TcpStream, time::timeout};

use crate::{
    Config, Create, Error, Journal, JournalKind, PROCESSOR_GROUP, Positions, TopicReport,
    kafka::{Broker, Kafka},
};

/// Soon enough to leave the checks that need the journal their time.
const PATIENCE: Duration = Duration::from_secs(8);
const CONNECT_PATIENCE: Duration = Duration::from_secs(4);

/// A consumer group of the service.
pub struct Group {
    /// Without the journal's prefix.
    pub name: String,
    /// One that it commits offsets in.
    pub topic: Topic,
    /// The role that joins it, and so the Kafka user.
    pub role: &'static str,
}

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

/// Whether each broker can be reached where the cluster tells clients to go. `None` if no broker
/// answers at all, which the check of the topics reports.
pub async fn brokers(config: &Config) -> Option<Check> {
    if config.kind != JournalKind::Kafka {
        return None;
    }
    let brokers = Kafka::new(config).brokers().await.ok()?;
    let findings = join_all(brokers.iter().map(connect)).await;
    let summary = format!("{} advertised", brokers.len());
    Some(Check::new(
        "brokers",
        "",
        summary,
        findings.into_iter().flatten(),
    ))
}

/// Whether Kafka tells each group's offsets. Joining one would take partitions from its members.
///
/// The doctor may have been given another role's credentials, or an operator's. So a denial is a
/// fault only if they may use another group of the same role.
pub async fn groups(config: &Config, groups: &[Group]) -> Option<Check> {
    if config.kind != JournalKind::Kafka {
        return None;
    }
    let journal = crate::attach(config).await.ok()?;
    let ask = async |group: &Group| journal.commits(&group.name, &[group.topic.lane(0)]).await;
    let answers = join_all(groups.iter().map(ask)).await;

    let mut our_roles = Vec::new();
    for (group, answer) in groups.iter().zip(&answers) {
        // Nearly every role may describe the processor's.
        if answer.is_ok() && group.name != PROCESSOR_GROUP {
            our_roles.push(group.role);
        }
    }
    let mut findings = Vec::new();
    for (group, answer) in groups.iter().zip(answers) {
        let Err(error) = answer else { continue };
        let role = group.role;
        let is_denied = matches!(error, Error::GroupDenied(_) | Error::Denied(_));
        findings.push(if our_roles.contains(&role) || !is_denied {
            Finding::fault(format!("{}: {error}", group.name), error.remedy())
        } else {
            let remedy = format!("if these are the {role}'s credentials, {}", error.remedy());
            Finding::warning(format!("{}: {error}", group.name), remedy)
        });
    }
    let summary = format!(
        "{} of {} answer",
        groups.len() - findings.len(),
        groups.len()
    );
    Some(Check::new("groups", "", summary, findings))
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

async fn connect(Broker { id, host, port }: &Broker) -> Option<Finding> {
    let why = match timeout(CONNECT_PATIENCE, TcpStream::connect((host.as_str(), *port))).await {
        Ok(Ok(_)) => return None,
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it does not answer".into(),
    };
    Some(Finding::fault(
        format!("broker {id} advertises {host}:{port}, which cannot be reached from here: {why}"),
        "set its advertised.listeners to an address that Rescind can reach, or open the way there",
    ))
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
