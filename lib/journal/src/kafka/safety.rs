//! The settings that a topic needs so that no revocation is lost in it.

use std::{collections::HashMap, fmt::Display, time::Duration};

use rescind_schemas::{Finding, Span, Topic};

use crate::{TopicReport, retention::Retention};

pub(super) type Settings = HashMap<String, String>;

/// Each with its only safe value, and what goes wrong with another.
const REQUIRED: [(&str, &str, &str); 4] = [
    (
        "cleanup.policy",
        "delete",
        "compaction erases entries that still matter",
    ),
    (
        "message.timestamp.type",
        "LogAppendTime",
        "a writer's wrong clock can make entries expire at once",
    ),
    (
        "unclean.leader.election.enable",
        "false",
        "a failover can drop acknowledged entries",
    ),
    (
        "retention.bytes",
        "-1",
        "a burst can push out entries that still matter",
    ),
];

/// Room for the largest value, its key and its headers.
const MESSAGE_BYTES: i64 = 8 << 20;
/// What the producer may put in one batch of ordinary entries.
const BATCH_BYTES: i64 = 1_000_000;

/// What a new topic gets.
pub(super) fn settings(
    topic: Topic,
    retention: Retention,
    replicas: u8,
) -> Vec<(&'static str, String)> {
    let mut settings: Vec<_> = REQUIRED
        .iter()
        .map(|&(key, value, _)| (key, value.to_owned()))
        .collect();
    settings.extend([
        (
            "retention.ms",
            milliseconds(retention.of(topic)).to_string(),
        ),
        ("max.message.bytes", MESSAGE_BYTES.to_string()),
        (
            "min.insync.replicas",
            if replicas >= 3 { "2" } else { "1" }.into(),
        ),
    ]);
    settings
}

/// Completes the report on a topic that exists.
pub(super) fn examine(
    report: &mut TopicReport,
    topic: Topic,
    retention: Retention,
    settings: &Settings,
) {
    let name = report.name.clone();
    let set = |key: &str, value: &dyn Display| {
        format!("kafka-configs.sh --alter --topic {name} --add-config {key}={value}")
    };
    let number = |key: &str| {
        settings
            .get(key)
            .and_then(|value| value.parse::<i64>().ok())
    };
    let findings = &mut report.findings;

    for (key, safe, harm) in REQUIRED {
        if let Some(value) = settings.get(key).filter(|value| *value != safe) {
            findings.push(Finding::fault(
                format!("{name} has {key}={value}, so {harm}"),
                set(key, &safe),
            ));
        }
    }

    if let Some(kept) = number("retention.ms") {
        report.retention = u64::try_from(kept)
            .ok()
            .map(|kept| Span(Duration::from_millis(kept)));
        let remedy = set("retention.ms", &milliseconds(retention.of(topic)));
        findings.extend(report.retention.and_then(|kept| {
            let (fault, lack) = shortfall(topic, kept, retention)?;
            Some(Finding {
                fault,
                problem: format!("{name} keeps entries for {kept}, but {lack}"),
                remedy,
            })
        }));
    } else {
        let problem = format!("the settings of {name} cannot be read, so they are not checked");
        findings.push(Finding::warning(problem, "grant DescribeConfigs on it"));
    }

    let needed = if matches!(topic, Topic::Outcomes | Topic::DeadLetters) {
        MESSAGE_BYTES
    } else {
        BATCH_BYTES
    };
    if let Some(bytes) = number("max.message.bytes").filter(|bytes| *bytes < needed) {
        findings.push(Finding {
            fault: bytes < BATCH_BYTES,
            problem: format!(
                "{name} has max.message.bytes={bytes}, so it refuses the largest entries"
            ),
            remedy: set("max.message.bytes", &MESSAGE_BYTES),
        });
    }

    if report.replicas == 1 {
        let problem = format!("{name} has one replica, so it is lost with one disk");
        findings.push(Finding::warning(problem, "give it three in production"));
    } else if report.replicas >= 3 && number("min.insync.replicas") == Some(1) {
        let problem = format!(
            "{name} has min.insync.replicas=1, so an entry may be acknowledged with one copy"
        );
        findings.push(Finding::warning(problem, set("min.insync.replicas", &2)));
    }
}

/// If `kept` is too short: whether that is a fault, and why.
fn shortfall(topic: Topic, kept: Span, retention: Retention) -> Option<(bool, String)> {
    let (least, audit) = (Span(retention.least_for_commands()), Span(retention.audit));
    match topic {
        Topic::Holds => Some((true, "holds never expire".into())),
        Topic::Commands => (kept < least).then(|| (true, format!("a rebuild needs {least}"))),
        _ => (kept.0.as_millis() < audit.0.as_millis())
            .then(|| (false, format!("journal.audit_retention is {audit}"))),
    }
}

/// Kafka writes "for ever" as -1.
fn milliseconds(span: Option<Duration>) -> i64 {
    span.and_then(|span| span.as_millis().try_into().ok())
        .unwrap_or(-1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400_000;
    const RETENTION: Retention = Retention {
        audit: Span::days(400).0,
        horizon: Span::days(30).0,
    };

    /// Whether each finding is a fault.
    fn verdicts(topic: Topic, settings: Settings) -> Vec<bool> {
        let (name, findings) = ("t".into(), Vec::new());
        let mut report = TopicReport {
            name,
            partitions: 1,
            replicas: 3,
            retention: None,
            created: false,
            is_yet_to_be_made: false,
            findings,
        };
        examine(&mut report, topic, RETENTION, &settings);
        report
            .findings
            .iter()
            .map(|finding| finding.fault)
            .collect()
    }

    fn ours(topic: Topic) -> Settings {
        settings(topic, RETENTION, 3)
            .into_iter()
            .map(|(key, value)| (key.into(), value))
            .collect()
    }

    #[test]
    fn our_own_settings_pass() {
        for topic in Topic::ALL {
            assert!(verdicts(topic, ours(topic)).is_empty(), "{topic:?}");
        }
    }

    #[test]
    fn what_loses_revocations_is_a_fault_and_the_rest_a_warning() {
        for (topic, key, value, expected) in [
            (
                Topic::Commands,
                "cleanup.policy",
                "compact,delete".into(),
                &[true][..],
            ),
            (
                Topic::Commands,
                "message.timestamp.type",
                "CreateTime".into(),
                &[true],
            ),
            (
                Topic::Commands,
                "unclean.leader.election.enable",
                "true".into(),
                &[true],
            ),
            (
                Topic::Commands,
                "retention.bytes",
                "1000000000".into(),
                &[true],
            ),
            (
                Topic::Commands,
                "retention.ms",
                (31 * DAY - 1).to_string(),
                &[true],
            ),
            (Topic::Commands, "retention.ms", (31 * DAY).to_string(), &[]),
            (Topic::Commands, "retention.ms", "-1".into(), &[]),
            (
                Topic::Holds,
                "retention.ms",
                (9999 * DAY).to_string(),
                &[true],
            ),
            (
                Topic::Received,
                "retention.ms",
                (7 * DAY).to_string(),
                &[false],
            ),
            (
                Topic::Received,
                "max.message.bytes",
                "500000".into(),
                &[true],
            ),
            (
                Topic::Outcomes,
                "max.message.bytes",
                "1048588".into(),
                &[false],
            ),
            (Topic::Received, "min.insync.replicas", "1".into(), &[false]),
        ] {
            let mut settings = ours(topic);
            settings.insert(key.into(), value);
            assert_eq!(verdicts(topic, settings), expected, "{topic:?} {key}");
        }
    }

    #[test]
    fn settings_that_cannot_be_read_are_a_warning() {
        assert_eq!(verdicts(Topic::Holds, Settings::new()), [false]);
    }
}
