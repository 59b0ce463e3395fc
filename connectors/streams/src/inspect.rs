//! What is wrong with a stream, found by reading alone.

use std::time::Duration;

use reqwest::Method;
use rescind_schemas::Finding;
use serde_json::json;

use crate::{Stream, StreamError, declaration::Drift};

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
            Some(url) => {
                let nothing = json!({"maxEvents": 0, "returnImmediately": true});
                self.call(Method::POST, &url, Some(&nothing), Duration::from_secs(10))
                    .await
                    .map(drop)
            }
            None => self.inspect_managed(&mut findings).await,
        };
        if let Err(error) = result {
            findings.push(Finding::fault(error.to_string(), self.remedy(&error)));
        }
        findings
    }

    async fn inspect_managed(&self, findings: &mut Vec<Finding>) -> Result<(), StreamError> {
        let name = self.name();
        let metadata = self.discover().await?;
        self.declaration(&metadata)?;
        if !metadata.has("verification_endpoint") {
            let problem =
                "the transmitter offers no verification, so a silent stream looks healthy";
            findings.push(Finding::warning(problem, "alert on the rate of its events"));
        }
        let listed = self.find().await?;
        let current = self.read(listed.stream_id.as_deref()).await?;
        let default_subjects = metadata
            .0
            .get("default_subjects")
            .and_then(|subjects| subjects.as_str());
        if current.default_subjects.as_deref().or(default_subjects) == Some("NONE") {
            let problem = "the transmitter sends events only about subjects that were added";
            findings.push(Finding::warning(
                problem,
                "have it send all to this receiver, or add each at login",
            ));
        }
        let update = format!("start ingest, or run `rescind stream update {name}`");
        match self.drift(&current) {
            Some(Drift::Delivery) => findings.push(Finding::fault(
                "its delivery is not the declared one",
                update,
            )),
            Some(Drift::Request) => findings.push(Finding::warning(
                "it requests other events than declared",
                update,
            )),
            Some(Drift::Unknown) | None => {}
        }
        let missing = self.missing_events(&current);
        if !missing.is_empty() {
            let problem = format!("it does not deliver {}", missing.join(", "));
            let remedy = format!(
                "enable them at the transmitter, or leave them out of streams.{name}.events"
            );
            if current.events_delivered.is_empty() {
                findings.push(Finding::fault(problem, remedy));
            } else {
                findings.push(Finding::warning(problem, remedy));
            }
        }
        match self.status(current.stream_id.as_deref()).await {
            Ok(status) if !status.is_enabled() => {
                let problem = format!("it is {}", status.described());
                findings.push(Finding::fault(
                    problem,
                    format!("run `rescind stream enable {name}`"),
                ));
            }
            Err(error) if !error.is_unsupported() => return Err(error),
            _ => {}
        }
        self.check_audience(&current)
    }

    fn remedy(&self, error: &StreamError) -> String {
        let name = self.name();
        match error {
            StreamError::NoStream => format!("start ingest, or run `rescind stream create {name}`"),
            StreamError::Audience(_) => format!("add it to transmitters.{name}.audiences"),
            StreamError::Unsupported(_) => {
                format!("set the stream up at the transmitter, and remove streams.{name}")
            }
            _ if matches!(error.status(), Some(400 | 401 | 403)) => {
                format!("check the credential of streams.{name}, and its scopes at the transmitter")
            }
            _ => format!(
                "check transmitters.{name}.iss and streams.{name}, and that the transmitter is up"
            ),
        }
    }
}
