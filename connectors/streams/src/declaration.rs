//! What we want a stream to be, and how the one that a transmitter has differs from that. No I/O.

use rescind_schemas::{Secret, event_name};
use rescind_trust::FetchError;
use serde_json::{Value, json};

use crate::{
    Configuration, Metadata, Stream, StreamError,
    error::excerpt,
    wire::{POLL, PUSH},
};

/// A shorter description that begins like ours is another receiver's, as `prod` is to `prod-eu`.
const MIN_SHORTENED: usize = 64;

/// How a stream differs from the declared one, from the least to the most harmful.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Drift {
    /// The transmitter does not show the push's authorization header, which may be an old one.
    Unknown,
    /// It requests other events, or is not recognizable as ours.
    Request,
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

    /// Another receiver may share our credential, and its streams are not ours to touch.
    pub(crate) fn owns(&self, stream: &Configuration) -> bool {
        let delivery = &stream.delivery;
        let is_pushed_to_us =
            self.config.push_url.is_some() && delivery.endpoint_url == self.config.push_url;
        if is_pushed_to_us || stream.stream_id.is_none() {
            return true;
        }
        // A transmitter may drop the description, or shorten it.
        let text = stream.description.as_deref().unwrap_or_default();
        if text.is_empty() {
            return self.is_polled()
                && !delivery.is_push()
                && stream.events_requested == self.events;
        }
        if text.len() >= MIN_SHORTENED {
            return self.description().starts_with(text);
        }
        self.description() == text
    }

    /// The most harmful difference, or `None` if the stream is as declared.
    pub(crate) fn drift(&self, stream: &Configuration) -> Option<Drift> {
        let delivery = &stream.delivery;
        let is_delivered = match &self.config.push_url {
            Some(url) => delivery.is_push() && delivery.endpoint_url.as_ref() == Some(url),
            None => !delivery.is_push(),
        };
        if !is_delivered {
            return Some(Drift::Delivery);
        }
        let ours = self.push_authorization();
        let shown = delivery.authorization_header.as_ref();
        if let (Some(ours), Some(shown)) = (ours, shown)
            && !ours.matches(shown.as_bytes())
        {
            return Some(Drift::Delivery);
        }
        if stream.events_requested != self.events || !self.owns(stream) {
            return Some(Drift::Request);
        }
        if ours.is_some() && shown.is_none() {
            return Some(Drift::Unknown);
        }
        None
    }

    /// Every event of a stream that fails this would be refused.
    pub(crate) fn check_audience(&self, stream: &Configuration) -> Result<(), StreamError> {
        let ours = &self.transmitter.config.audiences;
        if stream.aud.is_empty() || stream.aud.iter().any(|aud| ours.contains(aud)) {
            return Ok(());
        }
        Err(StreamError::Audience(excerpt(&format!("{:?}", stream.aud))))
    }

    /// The members of a configuration that are the receiver's to set.
    pub(crate) fn declaration(&self, metadata: &Metadata) -> Result<Value, StreamError> {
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
        let mut members = Value::from(self.config.properties.clone());
        members["delivery"] = delivery
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect();
        members["events_requested"] = json!(self.events);
        members["description"] = self.description().into();
        Ok(members)
    }

    /// The header that the transmitter is to send with each push.
    fn push_authorization(&self) -> Option<&Secret> {
        if self.is_polled() {
            return None;
        }
        self.transmitter.config.authorization.as_ref()
    }

    fn description(&self) -> String {
        self.config
            .description
            .clone()
            .unwrap_or_else(|| format!("Rescind ({})", self.name()))
    }
}

/// By short name, since an event may have several URIs.
fn lists(uris: &[String], wanted: &str) -> bool {
    uris.iter().any(|uri| short_name(uri) == short_name(wanted))
}

fn short_name(uri: &str) -> &str {
    event_name(uri).unwrap_or(uri)
}
