//! What we want a stream to be, and how the one that a transmitter has differs from that. No I/O.

use std::sync::atomic::Ordering::Relaxed;

use rescind_schemas::{Claims, Secret, event_name, is_stream_event};
use rescind_trust::FetchError;
use serde_json::{Value, json};
use url::Url;

use crate::{
    Configuration, Metadata, Stream, StreamError,
    error::excerpt,
    wire::{Delivery, POLL, PUSH},
};

/// A shorter description that begins like ours is another receiver's, as `prod` is to `prod-eu`.
const MIN_SHORTENED: usize = 64;

/// How a stream differs from the declared one, from the least to the most harmful.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Drift {
    /// The transmitter does not show the push's authorization header, which may be an old one.
    Unknown,
    /// It requests other events.
    Request,
    /// It is no longer recognizable as ours, so another receiver may be taking its events.
    Description,
    /// It shows another authorization header than ours, which may also be a masked one.
    Secret,
    /// Its events do not reach us.
    Delivery,
}

impl Stream {
    /// The events that were asked for and are not delivered. Of the default ones, only those on
    /// offer count.
    pub fn missing_events(&self, stream: &Configuration) -> Vec<&str> {
        let all_count = self.config.events.is_some() || stream.events_delivered.is_empty();
        let mut missing = Vec::new();
        for uri in &self.events {
            let counts = all_count || lists(&stream.events_supported, uri);
            if counts && !lists(&stream.events_delivered, uri) {
                missing.push(short_name(uri));
            }
        }
        missing
    }

    /// Fails if a stream that we have just written still lacks what we need of it.
    pub fn check_taken(&self, written: &Configuration) -> Result<(), StreamError> {
        if self.drift(written) == Some(Drift::Delivery) || self.forgoes_events(written) {
            return Err(StreamError::NotTaken);
        }
        Ok(())
    }

    /// Another receiver may share our credential, and its streams are not ours to touch.
    pub(crate) fn owns(&self, stream: &Configuration) -> bool {
        let delivery = &stream.delivery;
        if self.is_our_push_url(delivery) || stream.stream_id.is_none() {
            return true;
        }
        // A transmitter may drop the description, or shorten it.
        let text = stream.description.as_deref().unwrap_or_default();
        if text.is_empty() {
            return self.is_polled() && !delivery.is_push() && self.requests_our_events(stream);
        }
        if text.len() >= MIN_SHORTENED {
            return self.description().starts_with(text);
        }
        self.description() == text
    }

    /// The most harmful difference, or `None` if the stream is as declared.
    pub(crate) fn drift(&self, stream: &Configuration) -> Option<Drift> {
        let delivery = &stream.delivery;
        let is_delivered = if self.is_polled() {
            // Keycloak keeps what an update gives it, even if that is no URL at all.
            !delivery.is_push() && delivery.endpoint_url.is_some()
        } else {
            delivery.is_push() && self.is_our_push_url(delivery)
        };
        if !is_delivered {
            return Some(Drift::Delivery);
        }
        let ours = self.push_authorization();
        let shown = delivery.authorization_header.as_ref();
        if let (Some(ours), Some(shown)) = (ours, shown)
            && !ours.matches(shown.as_bytes())
        {
            return Some(Drift::Secret);
        }
        let is_described = stream
            .description
            .as_ref()
            .is_some_and(|text| !text.is_empty());
        if is_described && !self.owns(stream) {
            return Some(Drift::Description);
        }
        if !self.requests_our_events(stream) || self.lacks_verifications(stream) {
            return Some(Drift::Request);
        }
        if ours.is_some() && shown.is_none() {
            return Some(Drift::Unknown);
        }
        None
    }

    /// Whether it is pushed to another URL, or pushed where we poll, or the other way round.
    pub(crate) fn is_delivered_elsewhere(&self, stream: &Configuration) -> bool {
        let delivery = &stream.delivery;
        delivery.is_push() == self.is_polled()
            || (delivery.is_push() && !self.is_our_push_url(delivery))
    }

    /// Whether it does not request a declared event that the transmitter has on offer.
    pub(crate) fn forgoes_events(&self, stream: &Configuration) -> bool {
        let mut events = self.events.iter();
        events.any(|uri| {
            lists(&stream.events_supported, uri) && !lists(&stream.events_requested, uri)
        })
    }

    /// authentik sends a verification event only on a stream that requests those.
    pub(crate) fn lacks_verifications(&self, stream: &Configuration) -> bool {
        self.must_request_verifications.load(Relaxed)
            && lists(&stream.events_supported, "verification")
            && !lists(&stream.events_requested, "verification")
    }

    /// A stream that cannot be read, as we take it to be.
    pub(crate) fn as_declared(&self, id: String) -> Configuration {
        Configuration {
            stream_id: Some(id),
            delivery: Delivery {
                method: Some(PUSH[0].into()),
                endpoint_url: self.config.push_url.clone(),
                ..Delivery::default()
            },
            events_requested: self.events.clone(),
            events_delivered: self.events.clone(),
            ..Configuration::default()
        }
    }

    /// A stream that fails this passes every verification, and brings nothing else.
    pub(crate) fn check_delivers(&self, stream: &Configuration) -> Result<(), StreamError> {
        // A transmitter from before SSF may list neither.
        let says_nothing = stream.events_delivered.is_empty() && stream.events_supported.is_empty();
        let mut events = self.events.iter();
        if says_nothing || events.any(|uri| lists(&stream.events_delivered, uri)) {
            return Ok(());
        }
        Err(StreamError::NoEvents)
    }

    /// Where a polled stream is polled.
    pub(crate) fn poll_url_of(&self, stream: &Configuration) -> Result<Url, FetchError> {
        let url = stream.delivery.endpoint_url.as_deref().unwrap_or_default();
        let url = self.outbound.endpoint(url);
        url.map_err(|why| FetchError::new(format!("the stream's `endpoint_url` {why}")))
    }

    /// Every event of a stream that fails this would be refused.
    pub(crate) fn check_audience(&self, stream: &Configuration) -> Result<(), StreamError> {
        let ours = &self.transmitter.config.audiences;
        if stream.aud.is_empty() || stream.aud.iter().any(|aud| ours.contains(aud)) {
            return Ok(());
        }
        Err(StreamError::Audience(excerpt(&format!("{:?}", stream.aud))))
    }

    /// The members of a configuration that are the receiver's to set. A transmitter may store them
    /// just as they are, so they keep what it has itself put into the `current` stream.
    pub(crate) fn declaration(
        &self,
        metadata: &Metadata,
        current: Option<&Configuration>,
    ) -> Result<Value, StreamError> {
        let names = if self.is_polled() { POLL } else { PUSH };
        let Some(method) = metadata.method(names) else {
            let word = if self.is_polled() { "poll" } else { "push" };
            return Err(
                FetchError::new(format!("the transmitter does not deliver by {word}")).into(),
            );
        };
        let header = self.push_authorization();
        let mut delivery = vec![
            ("method", Some(method)),
            ("endpoint_url", self.config.push_url.as_deref()),
            ("authorization_header", header.map(Secret::expose)),
        ];
        // The drafts' text and their examples disagree on the names.
        let [_, in_the_drafts] = names;
        if method == in_the_drafts {
            delivery.extend([
                ("delivery_method", Some(method)),
                ("url", self.config.push_url.as_deref()),
            ]);
        }
        let mut echoed = Claims::new();
        if let Some(current) = current
            && self.is_polled()
            && !current.delivery.is_push()
        {
            echoed.clone_from(&current.delivery.members);
        }
        for (name, value) in delivery {
            if let Some(value) = value {
                echoed.insert(name.into(), value.into());
            }
        }
        let mut members = Value::from(self.config.properties.clone());
        members["delivery"] = echoed.into();
        members["events_requested"] = json!(self.events_to_request(current));
        members["description"] = self.description().into();
        Ok(members)
    }

    /// The header that the transmitter is to send with each push.
    pub(crate) fn push_authorization(&self) -> Option<&Secret> {
        if self.is_polled() {
            return None;
        }
        self.transmitter.config.authorization.as_ref()
    }

    fn events_to_request(&self, current: Option<&Configuration>) -> Vec<String> {
        let mut events = self.events.clone();
        let Some(current) = current else {
            return events;
        };
        let mut theirs = current.events_requested.clone();
        if self.lacks_verifications(current) {
            let supported = current.events_supported.iter();
            theirs.extend(
                supported
                    .filter(|uri| short_name(uri) == "verification")
                    .cloned(),
            );
        }
        for uri in theirs {
            if is_about_the_stream(&uri) && !events.contains(&uri) {
                events.push(uri);
            }
        }
        events
    }

    /// Events about the stream itself are the transmitter's to add.
    fn requests_our_events(&self, stream: &Configuration) -> bool {
        let requested = stream.events_requested.iter();
        let declared = self.events.iter();
        let counts = |uri: &&String| !is_about_the_stream(uri);
        requested.filter(counts).eq(declared.filter(counts))
    }

    /// A transmitter may spell a URL in its own way, as with the default port left out.
    fn is_our_push_url(&self, delivery: &Delivery) -> bool {
        let parsed = |url: &Option<String>| Url::parse(url.as_deref()?).ok();
        let ours = parsed(&self.config.push_url);
        ours.is_some() && ours == parsed(&delivery.endpoint_url)
    }

    fn description(&self) -> String {
        self.config
            .description
            .clone()
            .unwrap_or_else(|| format!("Rescind ({})", self.name()))
    }
}

/// Whether a stream that is not ours looks as if another Rescind were using it.
pub(crate) fn may_be_another_deployments(stream: &Configuration) -> bool {
    let delivery = &stream.delivery;
    if delivery.is_push() {
        let url = delivery.endpoint_url.as_deref();
        return url.is_some_and(|url| url.contains("/v1/events/"));
    }
    stream
        .description
        .as_ref()
        .is_some_and(|text| !text.is_empty())
}

fn is_about_the_stream(uri: &str) -> bool {
    is_stream_event(short_name(uri))
}

/// By short name, since an event may have several URIs.
fn lists(uris: &[String], wanted: &str) -> bool {
    uris.iter().any(|uri| short_name(uri) == short_name(wanted))
}

fn short_name(uri: &str) -> &str {
    event_name(uri).unwrap_or(uri)
}
