//! What is wrong with a stream, found by reading alone.

use std::time::Duration;

use reqwest::Method;
use rescind_schemas::Finding;
use serde_json::json;
use url::Url;

use crate::{Configuration, Metadata, Stream, StreamError, declaration::Drift};

impl Stream {
    pub(crate) async fn inspect(&self) -> Vec<Finding> {
        if let Err(why) = self.demand_credential() {
            return vec![Finding::warning(
                why.to_string(),
                "check it where ingest's secrets are",
            )];
        }
        let mut findings = Vec::new();
        let poll_url = self.poll_url.borrow().clone();
        let result = match poll_url.filter(|_| !self.is_managed()) {
            Some(url) => self.poll_for_nothing(&url).await,
            None => self.inspect_managed(&mut findings).await,
        };
        if let Err(error) = result {
            findings.push(error.finding(self.name()));
        }
        findings
    }

    async fn poll_for_nothing(&self, url: &Url) -> Result<(), StreamError> {
        let nothing = json!({"maxEvents": 0, "returnImmediately": true});
        self.call(Method::POST, url, Some(&nothing), Duration::from_secs(10))
            .await
            .map(drop)
    }

    async fn inspect_managed(&self, findings: &mut Vec<Finding>) -> Result<(), StreamError> {
        let name = self.name();
        let metadata = self.discover().await?;
        self.declaration(&metadata, None)?;
        if !metadata.has("verification_endpoint") {
            let problem =
                "the transmitter offers no verification, so a silent stream looks healthy";
            findings.push(Finding::warning(problem, "alert on the rate of its events"));
        }
        let listed = self.find().await?;
        if listed.is_assumed {
            findings.push(Finding::warning(
                "the transmitter cannot show its streams, so a change to this one goes unnoticed",
                format!("after you change or delete it, run `rescind stream create {name}`"),
            ));
            return Ok(());
        }
        let current = self.read(listed.stream_id.as_deref()).await?;
        findings.extend(self.findings_in(&current, &metadata));
        match self.check_enabled(&current).await {
            Err(error @ StreamError::NotEnabled(_)) => findings.push(error.finding(name)),
            checked => checked?,
        }
        self.check_audience(&current)?;
        if self.is_polled() && self.drift(&current) != Some(Drift::Delivery) {
            self.poll_for_nothing(&self.poll_url_of(&current)?).await?;
        }
        Ok(())
    }

    fn findings_in(&self, current: &Configuration, metadata: &Metadata) -> Vec<Finding> {
        let name = self.name();
        let mut findings = Vec::new();
        if current.needs_subjects(metadata) {
            findings.push(Finding::warning(
                "the transmitter sends events only about subjects that were added",
                "have it send all to this receiver, or add each at login",
            ));
        }
        match self.drift(current) {
            Some(Drift::Delivery | Drift::Secret | Drift::Description) => {
                findings.push(StreamError::Changed(current.whose()).finding(name));
            }
            Some(Drift::Request) => findings.push(Finding::warning(
                "it requests other events than declared",
                format!("start ingest, or run `rescind stream update {name}`"),
            )),
            Some(Drift::Unknown) | None => {}
        }
        let missing = self.missing_events(current);
        if let Err(error) = self.check_delivers(current) {
            findings.push(error.finding(name));
        } else if !missing.is_empty() {
            findings.push(Finding::warning(
                format!("it does not deliver {}", missing.join(", ")),
                format!(
                    "enable them at the transmitter, or leave them out of streams.{name}.events"
                ),
            ));
        }
        findings
    }
}
