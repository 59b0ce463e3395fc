//! What `rescind doctor` finds out about the parties: their settings, their keys, their
//! introspection and their clocks.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::Method;
use rescind_schemas::{
    CLOCK_TOLERANCE, Digest, Finding, LEEWAY, Millis,
    setup::{Check, count, roughly},
};
use url::Url;

use crate::{Keys, Login, Outbound, Parties, Permission, TokenIssuer};

const SHORTEST_SECRET: usize = 16;

/// What is allowed, and still can hardly be meant.
pub fn settings(parties: &Parties) -> Check {
    let mut findings = Vec::new();
    if parties.issuers().is_empty() {
        findings.push(Finding::fault(
            "there is no issuer",
            "add [issuers.NAME], whose tokens can be revoked",
        ));
    }
    let mut spoken_for = Vec::new();
    for source in parties.sources() {
        let issuers = parties.speaks_for(&source).unwrap_or_default();
        spoken_for.extend(issuers.iter().map(|issuer| &issuer.iss));
    }
    for issuer in parties.issuers() {
        if !spoken_for.contains(&&issuer.iss) {
            findings.push(Finding::warning(
                format!("nobody can revoke the tokens of issuers.{}", issuer.name),
                "name it in the speaks_for of a transmitter or a client",
            ));
        }
    }
    let mut clients = parties.clients().iter();
    if !clients.any(|client| client.config.may.contains(&Permission::Operate)) {
        findings.push(Finding::warning(
            "nobody can use `rescind revoke`",
            r#"add a client with a secret and may = ["operate"], before you need it"#,
        ));
    }
    for client in parties.clients() {
        if let Some(secret) = &client.config.secret
            && secret.expose().len() < SHORTEST_SECRET
        {
            findings.push(Finding::warning(
                format!("clients.{}.secret is short enough to guess", client.name),
                "make one with `openssl rand -hex 24`",
            ));
        }
    }
    let counts = [
        count(parties.issuers().len(), "issuer"),
        count(parties.transmitters().count(), "transmitter"),
        count(parties.clients().len(), "client"),
    ];
    Check::new("configuration", "", counts.join(", "), findings)
}

/// Whether every party's keys can be fetched and used.
pub async fn keys(parties: &Parties) -> Vec<Check> {
    let issuers = parties.issuers().iter().map(|issuer| &issuer.keys);
    let clients = parties.clients().iter();
    let clients = clients.filter_map(|client| client.keys.as_ref());
    let all = issuers.chain(parties.keys_of_transmitters()).chain(clients);
    join_all(all.map(fetch)).await
}

/// Whether each issuer at which we log in answers a question about a token that it never issued.
pub async fn introspection(parties: &Parties) -> Vec<Check> {
    let checks = parties.issuers().iter().map(|issuer| introspect(issuer));
    join_all(checks).await.into_iter().flatten().collect()
}

/// Whether the providers' clocks agree with ours, since a cut-off compares the times of both.
pub async fn clocks(parties: &Parties) -> Vec<Check> {
    let mut published_at = Vec::new();
    for issuer in parties.issuers() {
        let config = &issuer.config;
        if config.jwks.is_none() {
            published_at.push(config.jwks_uri.as_ref().unwrap_or(&config.iss));
        }
    }
    for transmitter in parties.transmitters() {
        let config = &transmitter.config;
        if config.jwks.is_none() {
            published_at.push(config.jwks_uri.as_ref().unwrap_or(&config.iss));
        }
    }
    let mut by_origin = BTreeMap::new();
    for url in published_at {
        if let Ok(url) = parties.outbound().endpoint(url) {
            by_origin.insert(url.origin().ascii_serialization(), url);
        }
    }
    let origins = by_origin.iter();
    let checks = origins.map(|(origin, url)| clock(parties.outbound(), origin, url));
    join_all(checks).await.into_iter().flatten().collect()
}

async fn fetch(keys: &Arc<Keys>) -> Check {
    let owner = keys.owner();
    let fault = match keys.refresh().await {
        Ok(0) => Finding::fault(
            "it publishes no key that can verify a signature",
            "have it sign with RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519",
        ),
        Ok(number) => return Check::new("keys", owner, count(number, "key"), []),
        Err(error) if error.is_outage() => Finding::fault(
            error.to_string(),
            error.remedy().unwrap_or("check that it is up"),
        ),
        Err(error) => Finding::fault(
            error.to_string(),
            format!("set {owner}.jwks_uri to where its keys are"),
        ),
    };
    Check::new("keys", owner, "", [fault])
}

/// `None` if nothing would ever ask this issuer.
async fn introspect(issuer: &TokenIssuer) -> Option<Check> {
    let table = format!("issuers.{}", issuer.name);
    let check = |summary, finding| Some(Check::new("introspection", &table, summary, finding));
    if Login::is_withheld(issuer.login.as_ref()?) {
        let problem = format!("{table}.client has no secret here, so it is not tried");
        return check(
            "",
            Some(Finding::warning(problem, "check it where that secret is")),
        );
    }
    // Then its client serves only to pass revocations on.
    if !issuer.config.opaque_tokens && !matches!(issuer.introspection_endpoint().await, Ok(Some(_)))
    {
        return None;
    }
    let dummy = format!("rescind-doctor-{}", Digest::random());
    let fault = match issuer.introspect(&dummy).await {
        Ok(None) => return check("it answers, and knows no made-up token", None),
        Ok(Some(_)) => Finding::fault(
            "it calls a made-up token active",
            format!("set {table}.introspection_endpoint to the issuer's own"),
        ),
        Err(error) => {
            let remedy = match error.remedy() {
                Some(remedy) => remedy.into(),
                None if error.is_outage() => "check that it is up".into(),
                None => format!(
                    "check {table}.client, that it may introspect, and {table}.introspection_endpoint"
                ),
            };
            Finding::fault(format!("it cannot introspect a token: {error}"), remedy)
        }
    };
    check("", Some(fault))
}

/// `None` if it does not answer, which the check of its keys reports.
async fn clock(outbound: &Outbound, origin: &str, url: &Url) -> Option<Check> {
    let request = outbound.request(Method::GET, url).ok()?;
    let asked = Millis::now();
    let answer = outbound.send(request).await.ok()?;
    let answered = Millis::now();
    let header = |name| answer.headers.get(name)?.to_str().ok();
    let date = header("date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
    let Some(date) = date else {
        return Some(Check::new("clock", origin, "it does not tell its time", []));
    };
    // A cache may keep the date of the answer that it stored, or may give its own.
    let age = Duration::from_secs(header("age").and_then(|age| age.parse().ok()).unwrap_or(0));
    let earliest = Millis(date.as_millisecond());
    let ahead = earliest.since(answered);
    let behind = asked.since(earliest + age + Duration::from_secs(1));
    let skew = ahead.max(behind);
    if skew <= CLOCK_TOLERANCE {
        return Some(Check::new("clock", origin, "within 2 s", []));
    }
    let (side, harm) = if ahead > behind {
        ("ahead", "its latest tokens escape an operator's revocation")
    } else {
        (
            "behind",
            "its new tokens are refused for a while after a revocation",
        )
    };
    let finding = Finding {
        fault: skew >= LEEWAY,
        ..Finding::warning(harm, "synchronize both with NTP")
    };
    let summary = format!("{} {side}", roughly(skew));
    Some(Check::new("clock", origin, summary, [finding]))
}
