//! The section `[streams.NAME]`.

use std::time::Duration;

use rescind_schemas::{Claims, Reaction, Secret, Span, acting_events, event_uri};
use rescind_trust::{LoginConfig, Reactions};
use serde::Deserialize;

/// Without `push_url`, `poll_url` or `topic`, it is a managed stream that we poll.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StreamConfig {
    /// Where the transmitter reaches `/v1/events/NAME`.
    pub(super) push_url: Option<String>,
    /// A poll endpoint that was set up by other means, so that there is nothing to manage.
    pub(super) poll_url: Option<String>,
    /// The sender's own Kafka topic.
    pub(super) topic: Option<String>,

    pub(super) client: Option<LoginConfig>,
    pub(super) token_endpoint: Option<String>,
    pub(super) scope: Option<String>,
    /// The header of our calls, in place of `client`.
    pub(super) authorization: Option<Secret>,

    /// Short names or URIs.
    pub(super) events: Option<Vec<String>>,
    /// Tells our stream from others under the same credential.
    pub(super) description: Option<String>,
    /// Further members that the transmitter wants in a stream's configuration.
    #[serde(default)]
    pub(super) properties: Claims,

    verify_every: Option<Span>,
    verify_within: Option<Span>,
    poll_interval: Option<Span>,
}

impl StreamConfig {
    pub(super) fn check(&self, key: &str) -> Result<(), String> {
        let managing = [
            ("push_url", self.push_url.is_some()),
            ("events", self.events.is_some()),
            ("description", self.description.is_some()),
            ("properties", !self.properties.is_empty()),
            ("verify_every", self.verify_every.is_some()),
            ("verify_within", self.verify_within.is_some()),
        ];
        let calling = [
            ("poll_url", self.poll_url.is_some()),
            ("client", self.client.is_some()),
            ("authorization", self.authorization.is_some()),
        ];
        let logging_in = [
            ("token_endpoint", self.token_endpoint.is_some()),
            ("scope", self.scope.is_some()),
        ];
        let forbid = |applies: bool, keys: &[(&str, bool)], why: &str| match keys
            .iter()
            .find(|(_, given)| *given)
        {
            Some((name, _)) if applies => Err(format!("{key}.{name}: {why}")),
            _ => Ok(()),
        };
        forbid(
            self.topic.is_some(),
            &[&managing[..], &calling].concat(),
            "excludes topic",
        )?;
        forbid(self.poll_url.is_some(), &managing, "excludes poll_url")?;
        forbid(self.client.is_none(), &logging_in, "needs client")?;
        forbid(
            self.client.is_some(),
            &[("authorization", self.authorization.is_some())],
            "excludes client",
        )?;
        let empty = [
            ("events", self.events.as_ref().is_some_and(Vec::is_empty)),
            (
                "description",
                self.description.as_ref().is_some_and(String::is_empty),
            ),
        ];
        forbid(true, &empty, "must not be empty")
    }

    /// The URIs to ask for: by default, of every event that has a reaction.
    pub(super) fn event_uris(
        &self,
        key: &str,
        reactions: &Reactions,
    ) -> Result<Vec<String>, String> {
        let uri =
            |name: &str| event_uri(name).or_else(|| name.contains(':').then(|| name.to_owned()));
        let mut uris: Vec<String> = match &self.events {
            Some(names) => {
                let unknown = |name| {
                    format!("{key}.events: {name:?} is no known event; name any other by its URI")
                };
                names
                    .iter()
                    .map(|name| uri(name).ok_or_else(|| unknown(name)))
                    .collect::<Result<_, _>>()?
            }
            None => {
                let added = reactions
                    .iter()
                    .filter(|(_, reaction)| **reaction != Reaction::Record);
                acting_events()
                    .filter_map(uri)
                    .chain(added.filter_map(|(name, _)| uri(name)))
                    .collect()
            }
        };
        uris.sort();
        uris.dedup();
        Ok(uris)
    }

    pub(super) fn verify_every(&self) -> Duration {
        self.verify_every
            .map_or(Duration::from_secs(300), |span| span.0)
    }

    pub(super) fn verify_within(&self) -> Duration {
        self.verify_within
            .map_or(Duration::from_secs(120), |span| span.0)
    }

    pub(crate) fn poll_interval(&self) -> Duration {
        self.poll_interval
            .map_or(Duration::from_secs(1), |span| span.0)
    }
}
