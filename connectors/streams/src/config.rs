//! The section `[streams.NAME]`.

use std::time::Duration;

use rescind_schemas::{
    Claims, Reaction, Secret, Span, acting_events, event_uri,
    setup::{Mistake, MistakeKind, Mistakes},
};
use rescind_trust::{LoginConfig, Reactions};
use serde::Deserialize;

use crate::rule::BrokenRule;

/// Without `push_url`, `poll_url` or `topic`, it is a managed stream that we poll.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StreamConfig {
    /// Where the transmitter reaches `/v1/events/NAME`.
    pub(crate) push_url: Option<String>,
    /// A poll endpoint that was set up by other means, so that there is nothing to manage.
    pub(crate) poll_url: Option<String>,
    /// The sender's own Kafka topic.
    pub(crate) topic: Option<String>,

    pub(crate) client: Option<LoginConfig>,
    pub(crate) token_endpoint: Option<String>,
    pub(crate) scope: Option<String>,
    /// The header of our calls, in place of `client`.
    pub(crate) authorization: Option<Secret>,

    /// Short names or URIs.
    pub(crate) events: Option<Vec<String>>,
    /// Tells our stream from others under the same credential.
    pub(crate) description: Option<String>,
    /// Further members that the transmitter wants in a stream's configuration.
    #[serde(default)]
    pub(crate) properties: Claims,

    verify_every: Option<Span>,
    verify_within: Option<Span>,
    poll_interval: Option<Span>,
}

impl StreamConfig {
    /// Whether its keys go together.
    pub(crate) fn check(&self) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        let for_managing = given([
            ("push_url", self.push_url.is_some()),
            ("events", self.events.is_some()),
            ("description", self.description.is_some()),
            ("properties", !self.properties.is_empty()),
            ("verify_every", self.verify_every.is_some()),
            ("verify_within", self.verify_within.is_some()),
        ]);
        let for_calling = given([
            ("poll_url", self.poll_url.is_some()),
            ("client", self.client.is_some()),
            ("authorization", self.authorization.is_some()),
        ]);
        let for_logging_in = given([
            ("token_endpoint", self.token_endpoint.is_some()),
            ("scope", self.scope.is_some()),
        ]);
        if self.topic.is_some() {
            for key in for_managing.chain(for_calling) {
                mistakes.add(key, MistakeKind::Excludes("topic"));
            }
        } else if self.poll_url.is_some() {
            for key in for_managing {
                mistakes.add(key, MistakeKind::Excludes("poll_url"));
            }
        }
        if self.client.is_none() {
            for key in for_logging_in {
                mistakes.add(key, MistakeKind::Needs("client"));
            }
        } else if self.authorization.is_some() {
            mistakes.add("authorization", MistakeKind::Excludes("client"));
        }
        if self.events.as_ref().is_some_and(Vec::is_empty) {
            mistakes.add("events", MistakeKind::Empty);
        }
        if self.description.as_ref().is_some_and(String::is_empty) {
            mistakes.add("description", MistakeKind::Empty);
        }
        mistakes.finish()
    }

    /// The URIs to ask for: by default, of every event that has a reaction.
    pub(crate) fn event_uris(&self, reactions: &Reactions) -> Result<Vec<String>, Mistakes> {
        let mut mistakes = Mistakes::default();
        let mut uris = Vec::new();
        if let Some(names) = &self.events {
            for name in names {
                let unknown = || Mistake::new("events", BrokenRule::UnknownEvent(name.clone()));
                uris.extend(mistakes.note(uri_of(name).ok_or_else(unknown)));
            }
        } else {
            uris.extend(acting_events().filter_map(uri_of));
            for (name, reaction) in reactions {
                if *reaction != Reaction::Record {
                    uris.extend(uri_of(name));
                }
            }
        }
        uris.sort();
        uris.dedup();
        mistakes.finish_with(Some(uris))
    }

    pub(crate) fn verify_every(&self) -> Duration {
        self.verify_every
            .map_or(Duration::from_secs(300), |span| span.0)
    }

    pub(crate) fn verify_within(&self) -> Duration {
        self.verify_within
            .map_or(Duration::from_secs(120), |span| span.0)
    }

    pub(crate) fn poll_interval(&self) -> Duration {
        self.poll_interval
            .map_or(Duration::from_secs(1), |span| span.0)
    }
}

/// The keys that are set.
fn given<const N: usize>(keys: [(&'static str, bool); N]) -> impl Iterator<Item = &'static str> {
    keys.into_iter()
        .filter_map(|(key, is_set)| is_set.then_some(key))
}

/// A short name's URI, or a URI itself.
fn uri_of(name: &str) -> Option<String> {
    event_uri(name).or_else(|| name.contains(':').then(|| name.to_owned()))
}
