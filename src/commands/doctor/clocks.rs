//! Whether the clocks agree. Cut-offs compare an issuer's times with ours, and staleness ours with each other.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::{join, join_all};
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::{Method, Url};
use rescind_schemas::{Finding, LEEWAY, Millis, Received, Topic};
use rescind_trust::Outbound;

use super::{Check, journal::Attached, roughly};
use crate::config::Config;

const SYNCHRONIZE: &str = "synchronize both with NTP";
/// Less than this cannot be told from rounding and delays.
const NOTICEABLE: Duration = Duration::from_secs(2);

pub async fn check(config: &Config, attached: Attached) -> Vec<Check> {
    let directory = &config.directory;
    let issuers = directory
        .issuers()
        .iter()
        .map(|it| (&it.config.jwks, &it.config.jwks_uri, &it.config.iss));
    let transmitters = directory
        .transmitters()
        .map(|it| (&it.config.jwks, &it.config.jwks_uri, &it.config.iss));
    let published = issuers
        .chain(transmitters)
        .filter(|(given, ..)| given.is_none());
    let urls = published.filter_map(|(_, jwks_uri, iss)| {
        directory
            .outbound()
            .endpoint(jwks_uri.as_ref().unwrap_or(iss))
            .ok()
    });
    let hosts: BTreeMap<String, Url> = urls
        .map(|url| (url.origin().ascii_serialization(), url))
        .collect();
    let providers = hosts
        .iter()
        .map(|(host, url)| provider(directory.outbound(), host, url));
    let (journal, providers) = join(journal(attached), join_all(providers)).await;
    journal
        .into_iter()
        .chain(providers.into_iter().flatten())
        .collect()
}

/// For two clocks of the service itself. An undo counts on their being within two seconds.
pub fn between_ours(leader: &str, other: &str, ahead: Duration) -> Option<Finding> {
    let problem = format!("{leader} is at least {} ahead of {other}", roughly(ahead));
    (ahead > NOTICEABLE).then(|| Finding::fault(problem, SYNCHRONIZE))
}

/// Each of these times was taken before the next, so none may be later.
async fn journal(attached: Attached) -> Option<Check> {
    let Attached::InUse(journal) = attached else {
        return None;
    };
    let topics = [Topic::Received, Topic::Commands];
    let (starts, ends) = (
        journal.starts(&topics).await.ok()?,
        journal.ends(&topics).await.ok()?,
    );
    let lasts = ends
        .iter()
        .filter(|(lane, end)| starts.get(lane) < Some(end))
        .map(|(lane, end)| (*lane, end - 1));
    let entries = journal.entries_at(lasts.collect()).await.ok()?;
    let journals_lead = entries
        .iter()
        .map(|entry| entry.time)
        .max()?
        .since(Millis::now());
    let message = entries
        .iter()
        .filter(|entry| entry.lane.topic == Topic::Received)
        .max_by_key(|entry| entry.time);
    let ingests_lead = message.and_then(|entry| {
        Some(
            entry
                .parse::<Received>()
                .ok()?
                .logged_at()
                .since(entry.time),
        )
    });
    let findings = [
        between_ours("the journal's clock", "this one", journals_lead),
        between_ours(
            "ingest's clock",
            "the journal's",
            ingests_lead.unwrap_or_default(),
        ),
    ];
    let summary = if findings.iter().all(Option::is_none) {
        "its latest entries are in the past"
    } else {
        ""
    };
    Some(Check::new(
        "clock",
        "journal",
        summary,
        findings.into_iter().flatten(),
    ))
}

/// `None` if it does not answer, which the check of its keys reports.
async fn provider(outbound: &Outbound, host: &str, url: &Url) -> Option<Check> {
    let request = outbound.request(Method::GET, url).ok()?;
    let asked = Millis::now();
    let answer = outbound.send(request).await.ok()?;
    let answered = Millis::now();
    let header = |name| answer.headers.get(name)?.to_str().ok();
    let Some(date) =
        header("date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok())
    else {
        return Some(Check::new("clock", host, "it does not tell its time", []));
    };
    // A cache may keep the date of the answer that it stored, or may give its own.
    let age = Duration::from_secs(header("age").and_then(|age| age.parse().ok()).unwrap_or(0));
    let earliest = Millis(date.as_millisecond());
    let (ahead, behind) = (
        earliest.since(answered),
        asked.since(earliest + age + Duration::from_secs(1)),
    );
    let (skew, side, harm) = match ahead > behind {
        true => (
            ahead,
            "ahead",
            "its latest tokens escape an operator's revocation",
        ),
        false => (
            behind,
            "behind",
            "its new tokens are refused for a while after a revocation",
        ),
    };
    if skew <= NOTICEABLE {
        return Some(Check::new("clock", host, "within 2 s", []));
    }
    let finding = Finding {
        fault: skew >= LEEWAY,
        ..Finding::warning(harm, SYNCHRONIZE)
    };
    Some(Check::new(
        "clock",
        host,
        format!("{} {side}", roughly(skew)),
        [finding],
    ))
}
