//! What a transmitter says of itself and of a stream. Members that we do not know are dropped.

use rescind_schemas::Claims;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::error::excerpt;

/// A delivery method's names: SSF's, and then that of the RISC drafts before it.
pub(crate) const PUSH: [&str; 2] = [
    "urn:ietf:rfc:8935",
    "https://schemas.openid.net/secevent/risc/delivery-method/push",
];
pub(crate) const POLL: [&str; 2] = [
    "urn:ietf:rfc:8936",
    "https://schemas.openid.net/secevent/risc/delivery-method/poll",
];

/// A transmitter's discovery document.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Metadata(pub(crate) Claims);

/// A stream's configuration. It has no `Debug`, and serializes without its authorization header.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Configuration {
    /// Before SSF, a receiver had one stream, without an id.
    pub stream_id: Option<String>,
    pub(crate) iss: Option<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) aud: Vec<String>,
    pub(crate) description: Option<String>,
    #[serde(default)]
    pub(crate) delivery: Delivery,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) events_supported: Vec<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) events_requested: Vec<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) events_delivered: Vec<String>,
    pub(crate) min_verification_interval: Option<u32>,
    pub(crate) inactivity_timeout: Option<u64>,
    /// Keycloak has it for each stream, besides the standard one in its metadata.
    pub(crate) default_subjects: Option<String>,
    /// The transmitter cannot show its streams, so this is what we asked for or were once told.
    #[serde(skip)]
    pub is_assumed: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Claims")]
pub(crate) struct Delivery {
    pub method: Option<String>,
    pub endpoint_url: Option<String>,
    #[serde(skip_serializing)]
    pub authorization_header: Option<String>,
    /// All of it as the transmitter gave it, to be echoed in an update.
    #[serde(skip_serializing)]
    pub members: Claims,
}

/// Whether a transmitter sends the events of a stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// `enabled`, `paused` (events are held back) or `disabled` (they are dropped).
    pub status: String,
    /// Why, in the words of whoever set it.
    pub reason: Option<String>,
}

impl Metadata {
    pub(crate) fn has(&self, member: &str) -> bool {
        self.0.get(member).is_some_and(Value::is_string)
    }

    pub(crate) fn list(&self, member: &str) -> impl Iterator<Item = &str> {
        self.0
            .get(member)
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
    }

    /// The first of a method's `names` that it offers. One that lists no method may offer any.
    pub(crate) fn method(&self, names: [&'static str; 2]) -> Option<&'static str> {
        let offered: Vec<_> = self.list("delivery_methods_supported").collect();
        names
            .into_iter()
            .find(|name| offered.is_empty() || offered.contains(name))
    }
}

impl Configuration {
    /// Its description and where it is pushed to, fit for a log.
    pub(crate) fn whose(&self) -> String {
        let delivery = match &self.delivery.endpoint_url {
            Some(url) if self.delivery.is_push() => format!("pushed to {}", without_secrets(url)),
            Some(_) => "polled".into(),
            None => "without a URL".into(),
        };
        let description = self.description.as_deref().unwrap_or_default();
        excerpt(&format!("{description:?}, {delivery}"))
    }

    /// Whether events come only about subjects that were added to it.
    pub(crate) fn needs_subjects(&self, metadata: &Metadata) -> bool {
        let usual = metadata.0.get("default_subjects").and_then(Value::as_str);
        self.default_subjects.as_deref().or(usual) == Some("NONE")
    }
}

impl Delivery {
    pub fn is_push(&self) -> bool {
        self.method
            .as_deref()
            .is_some_and(|method| PUSH.contains(&method))
    }
}

impl From<Claims> for Delivery {
    fn from(members: Claims) -> Self {
        let text = |name: &str| {
            members
                .get(name)?
                .as_str()
                .filter(|text| !text.is_empty())
                .map(String::from)
        };
        Self {
            method: text("method").or_else(|| text("delivery_method")),
            endpoint_url: text("endpoint_url").or_else(|| text("url")),
            // One that is masked is as good as not shown.
            authorization_header: text("authorization_header").filter(|shown| !is_masked(shown)),
            members,
        }
    }
}

impl Status {
    pub(crate) fn is_enabled(&self) -> bool {
        self.status.eq_ignore_ascii_case("enabled")
    }

    pub(crate) fn described(&self) -> String {
        excerpt(&format!(
            "{} ({})",
            self.status,
            self.reason.as_deref().unwrap_or("no reason")
        ))
    }
}

/// Another receiver may have a secret in any part of its URL but the origin. A Rescind has none in the path.
fn without_secrets(url: &str) -> String {
    let Ok(url) = url::Url::parse(url) else {
        return "no URL".into();
    };
    let path = Some(url.path()).filter(|path| path.starts_with("/v1/events/"));
    url.origin().ascii_serialization() + path.unwrap_or_default()
}

fn is_masked(header: &str) -> bool {
    header.contains("***") || header.to_lowercase().contains("redacted")
}

/// One string, a list or null, as a sorted set: a transmitter need not keep the order.
fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let items = match &value {
        Value::Array(items) => items.as_slice(),
        single => std::slice::from_ref(single),
    };
    let mut texts: Vec<String> = items
        .iter()
        .filter_map(Value::as_str)
        .map(String::from)
        .collect();
    texts.sort();
    texts.dedup();
    Ok(texts)
}
