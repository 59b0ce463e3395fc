//! One declared stream: what we want it to be, and how we call its transmitter.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;
use reqwest::{Method, StatusCode, header};
use rescind_schemas::{
    Secret, event_name,
    setup::{Mistake, MistakeKind, Mistakes},
};
use rescind_trust::{Answer, FetchError, Outbound, Transmitter};
use serde_json::{Value, json};
use tokio::sync::{Notify, watch};
use url::Url;

use crate::{
    Configuration, Metadata, StreamConfig, StreamError,
    access::Access,
    error::excerpt,
    wire::{POLL, PUSH},
};

const MAX_CRITICAL_MEMBERS: usize = 16;
/// A shorter description that begins like ours is another receiver's, as `prod` is to `prod-eu`.
const MIN_SHORTENED: usize = 64;

pub struct Stream {
    pub(crate) transmitter: Arc<Transmitter>,
    pub(crate) config: StreamConfig,
    pub(crate) events: Vec<String>,
    pub(crate) outbound: Outbound,
    access: Access,
    pub(crate) metadata: RwLock<Option<Arc<Metadata>>>,
    /// The stream as last seen, while it is enabled.
    pub(crate) enabled: watch::Sender<Option<Configuration>>,
    /// Where to poll, while what comes from there would be admitted.
    pub(crate) poll_url: watch::Sender<Option<Url>>,
    /// Has the keeper look at the stream soon.
    pub(crate) doubt: Notify,
}

/// How a stream differs from the declared one, from the least to the most harmful.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Drift {
    /// The transmitter does not show the push's authorization header, which may be an old one.
    Unknown,
    Request,
    /// Its events do not reach us.
    Delivery,
}

impl Stream {
    pub(crate) fn new(
        config: StreamConfig,
        transmitter: Arc<Transmitter>,
        outbound: &Outbound,
    ) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        if let Some(url) = &config.push_url {
            mistakes.note(outbound.configured("push_url", url));
        }
        let poll_url = config.poll_url.as_deref();
        let poll_url = poll_url.and_then(|url| mistakes.note(outbound.configured("poll_url", url)));
        let events = mistakes.note(config.event_uris(&transmitter.config.reactions));
        let table = format!("streams.{}", transmitter.name);
        let access = mistakes.note(Access::new(&config, &table, outbound));
        let (events, access) = mistakes.finish_with(events.zip(access))?;
        Ok(Self {
            events,
            access,
            poll_url: watch::Sender::new(poll_url),
            outbound: outbound.clone(),
            metadata: RwLock::default(),
            enabled: watch::Sender::new(None),
            doubt: Notify::new(),
            transmitter,
            config,
        })
    }

    /// Only a process that calls the transmitter is given the credential, and so must have it.
    pub fn demand_credential(&self) -> Result<(), Mistake> {
        if matches!(self.access, Access::Withheld) {
            let kind =
                MistakeKind::Needs("authorization, or a client with a secret or a private_key");
            return Err(Mistake::new(format!("streams.{}", self.name()), kind));
        }
        Ok(())
    }

    pub(crate) fn name(&self) -> &str {
        &self.transmitter.name
    }

    pub(crate) fn is_managed(&self) -> bool {
        self.config.poll_url.is_none()
    }

    pub(crate) fn is_polled(&self) -> bool {
        self.config.push_url.is_none()
    }

    /// The critical subject members that discovery adds to the configured ones.
    pub(crate) fn critical_members(&self) -> Vec<String> {
        let Some(metadata) = self.metadata.read().clone() else {
            return Vec::new();
        };
        let members = metadata
            .list("critical_subject_members")
            .take(MAX_CRITICAL_MEMBERS)
            .map(excerpt);
        members
            .filter(|member| {
                !self
                    .transmitter
                    .config
                    .critical_subject_members
                    .contains(member)
            })
            .collect()
    }

    /// The events that were asked for and are not delivered. Of the default ones, only those on offer count.
    pub fn missing_events(&self, stream: &Configuration) -> Vec<&str> {
        let lists = |uris: &[String], wanted: &str| {
            uris.iter().any(|uri| short_name(uri) == short_name(wanted))
        };
        let counts = |uri| {
            self.config.events.is_some()
                || stream.events_delivered.is_empty()
                || lists(&stream.events_supported, uri)
        };
        let asked = self.events.iter().map(String::as_str);
        asked
            .filter(|uri| counts(*uri) && !lists(&stream.events_delivered, uri))
            .map(short_name)
            .collect()
    }

    /// Another receiver may share our credential, and its streams are not ours to touch.
    pub(crate) fn owns(&self, stream: &Configuration) -> bool {
        let delivery = &stream.delivery;
        let is_pushed_to_us =
            self.config.push_url.is_some() && delivery.endpoint_url == self.config.push_url;
        match stream
            .description
            .as_deref()
            .filter(|text| !text.is_empty())
        {
            _ if is_pushed_to_us || stream.stream_id.is_none() => true,
            // A transmitter may shorten the description, or drop it.
            Some(text) if text.len() >= MIN_SHORTENED => self.description().starts_with(text),
            Some(text) => self.description() == text,
            None => {
                self.is_polled() && !delivery.is_push() && stream.events_requested == self.events
            }
        }
    }

    pub(crate) fn drift(&self, stream: &Configuration) -> Option<Drift> {
        let (delivery, ours) = (
            &stream.delivery,
            self.transmitter.config.authorization.as_ref(),
        );
        let is_delivered = match &self.config.push_url {
            Some(url) => delivery.is_push() && delivery.endpoint_url.as_ref() == Some(url),
            None => !delivery.is_push(),
        };
        let header = ours.filter(|_| !self.is_polled()).map(|ours| {
            let shown = delivery.authorization_header.as_ref();
            shown.map(|shown| ours.matches(shown.as_bytes()))
        });
        match header {
            _ if !is_delivered => Some(Drift::Delivery),
            Some(Some(false)) => Some(Drift::Delivery),
            _ if stream.events_requested != self.events || !self.owns(stream) => {
                Some(Drift::Request)
            }
            Some(None) => Some(Drift::Unknown),
            _ => None,
        }
    }

    /// Every event of a stream that fails this would be refused.
    pub(crate) fn check_audience(&self, stream: &Configuration) -> Result<(), StreamError> {
        let ours = &self.transmitter.config.audiences;
        match stream.aud.is_empty() || stream.aud.iter().any(|aud| ours.contains(aud)) {
            true => Ok(()),
            false => Err(StreamError::Audience(excerpt(&format!("{:?}", stream.aud)))),
        }
    }

    /// The members of a configuration that are the receiver's to set.
    pub(crate) fn declaration(&self, metadata: &Metadata) -> Result<Value, StreamError> {
        let (names, word) = if self.is_polled() {
            (POLL, "poll")
        } else {
            (PUSH, "push")
        };
        let method = metadata.method(names);
        let method = method.ok_or_else(|| {
            FetchError::new(format!("the transmitter does not deliver by {word}"))
        })?;
        let header = self
            .transmitter
            .config
            .authorization
            .as_ref()
            .filter(|_| !self.is_polled());
        let mut delivery = vec![
            ("method", Some(method)),
            ("endpoint_url", self.config.push_url.as_deref()),
            ("authorization_header", header.map(Secret::expose)),
        ];
        // The drafts' text and their examples disagree on the names.
        if method == names[1] {
            delivery.extend([
                ("delivery_method", Some(method)),
                ("url", self.config.push_url.as_deref()),
            ]);
        }
        let mut members = Value::from(self.config.properties.clone());
        members["delivery"] = delivery
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect();
        members["events_requested"] = json!(self.events);
        members["description"] = self.description().into();
        Ok(members)
    }

    /// One call with our credential, which is renewed once if it is refused. Only a success is `Ok`.
    pub(crate) async fn call(
        &self,
        method: Method,
        url: &Url,
        body: Option<&Value>,
        deadline: Duration,
    ) -> Result<Answer, StreamError> {
        let mut is_renewed = false;
        loop {
            let credential = self
                .access
                .header(&self.outbound, &self.transmitter)
                .await?;
            let mut request = self
                .outbound
                .request(method.clone(), url)?
                .timeout(deadline);
            request = request.header(header::ACCEPT, "application/json");
            if let Some(body) = body {
                request = request.header(header::CONTENT_LANGUAGE, "en").json(body);
            }
            let answer = self
                .outbound
                .send(request.header(header::AUTHORIZATION, credential.expose()))
                .await?;
            if answer.status.is_success() {
                return Ok(answer);
            }
            if answer.status != StatusCode::UNAUTHORIZED
                || is_renewed
                || !self.access.renew(&credential).await
            {
                return Err(StreamError::refused(
                    url,
                    &answer,
                    self.explanation(&answer, &credential).as_deref(),
                ));
            }
            is_renewed = true;
        }
    }

    /// Why the transmitter refused, in its own words, less any secret of ours that it repeats.
    fn explanation(&self, answer: &Answer, credential: &Secret) -> Option<String> {
        let body: Value = serde_json::from_slice(&answer.body).ok()?;
        let members = [
            "description",
            "error_description",
            "errorSummary",
            "detail",
            "message",
            "err",
            "error",
        ];
        let text = members
            .into_iter()
            .find_map(|member| body[member].as_str())?;
        let secrets = [
            Some(credential),
            self.transmitter.config.authorization.as_ref(),
        ]
        .into_iter()
        .flatten();
        let secrets = secrets.filter_map(|header| header.expose().split_whitespace().next_back());
        Some(secrets.fold(text.into(), |text: String, secret| {
            text.replace(secret, "[secret]")
        }))
    }

    fn description(&self) -> String {
        self.config
            .description
            .clone()
            .unwrap_or_else(|| format!("Rescind ({})", self.name()))
    }
}

fn short_name(uri: &str) -> &str {
    event_name(uri).unwrap_or(uri)
}
