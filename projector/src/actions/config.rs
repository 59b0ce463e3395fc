//! The sections `[actions.NAME]`.

use std::{collections::BTreeMap, sync::Arc};

use rescind_blocklist::{RedisConnection, StoreKind};
use rescind_schemas::{Kind, Reaction, Secret, Span, is_event_name};
use rescind_trust::{Directory, TokenIssuer};
use serde::Deserialize;
use serde_json::Value;

use super::{http::Endpoint, notices::ORDERS, sessions::Layout, signing, under, webhook::Request};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ActionConfig {
    pub kind: ActionKind,
    /// Only one, since the same `sub` may be another person at another issuer.
    pub(super) issuer: Option<String>,

    pub(super) events: Option<Vec<String>>,
    pub(super) reactions: Option<Vec<Reaction>>,
    pub(super) sources: Option<Vec<String>>,
    pub(super) max_age: Option<Span>,
    pub(super) retry_for: Option<Span>,

    /// A secret, since many services put one into it.
    pub(super) url: Option<Secret>,
    pub(super) authorization: Option<Secret>,

    pub(super) scope: Option<Kind>,
    pub(super) method: Option<String>,
    pub(super) headers: Option<BTreeMap<String, Secret>>,
    pub(super) json: Option<Value>,
    pub(super) form: Option<BTreeMap<String, Secret>>,
    pub(super) accept: Option<Vec<u16>>,

    pub(super) iss: Option<String>,
    pub(super) audience: Option<String>,
    pub(super) private_key: Option<Secret>,
    pub(super) public_keys: Option<String>,

    pub(super) redis: Option<rescind_blocklist::Config>,
    pub(super) session_key: Option<String>,
    pub(super) user_index: Option<String>,
    pub(super) session_index: Option<String>,
    pub(super) revocation_lifetime: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ActionKind {
    Sessions,
    Webhook,
    Ssf,
    PlainKeys,
}

impl ActionConfig {
    /// Checks what is given, and demands no secret. An error starts with the full key.
    pub fn check(&self, name: &str, directory: &Directory) -> Result<(), String> {
        let check = || {
            self.check_kind()?;
            self.check_filters(directory)?;
            self.issuer(directory)?;
            match self.kind {
                ActionKind::Sessions => Layout::new(self).map(drop),
                ActionKind::Webhook if self.url.is_none() => Ok(()),
                ActionKind::Webhook => Request::new(self, directory.outbound()).map(drop),
                ActionKind::Ssf => {
                    signing::check(self, directory.outbound())?;
                    self.url.as_ref().map_or(Ok(()), |url| {
                        Endpoint::url(directory.outbound(), url.expose()).map(drop)
                    })
                }
                ActionKind::PlainKeys
                    if self
                        .redis
                        .as_ref()
                        .is_some_and(|it| !it.cluster_nodes.is_empty()) =>
                {
                    Err(
                        "redis.cluster_nodes: plain keys cannot be written atomically to a cluster"
                            .into(),
                    )
                }
                ActionKind::PlainKeys => Ok(()),
            }
        };
        check().map_err(under(name))
    }

    pub(super) fn issuer(&self, directory: &Directory) -> Result<Arc<TokenIssuer>, String> {
        match (&self.issuer, directory.issuers()) {
            (None, [only]) => Ok(only.clone()),
            (None, _) => Err("issuer: must name the issuer whose subjects the target knows".into()),
            (Some(name), issuers) => {
                let named = issuers.iter().find(|issuer| issuer.name == *name);
                named
                    .cloned()
                    .ok_or_else(|| format!("issuer: there is no issuers.{name}"))
            }
        }
    }

    /// With the start of the keys in which the action keeps its own notes.
    pub(super) fn redis(&self, name: &str) -> Result<(RedisConnection, String), String> {
        let config = rescind_blocklist::Config {
            kind: StoreKind::Redis,
            ..self.redis.clone().unwrap_or_default()
        };
        config.check("redis")?;
        let connection =
            RedisConnection::new(&config).map_err(|error| format!("redis: {error}"))?;
        Ok((connection, format!("{}:action:{name}", config.prefix)))
    }

    fn check_kind(&self) -> Result<(), String> {
        use ActionKind::*;
        let firing: &[ActionKind] = &[Sessions, Webhook, Ssf];
        let keys: [(&str, bool, &[ActionKind]); _] = [
            ("events", self.events.is_some(), firing),
            ("reactions", self.reactions.is_some(), firing),
            ("sources", self.sources.is_some(), firing),
            ("max_age", self.max_age.is_some(), firing),
            ("retry_for", self.retry_for.is_some(), firing),
            ("url", self.url.is_some(), &[Webhook, Ssf]),
            (
                "authorization",
                self.authorization.is_some(),
                &[Webhook, Ssf],
            ),
            ("scope", self.scope.is_some(), &[Webhook]),
            ("method", self.method.is_some(), &[Webhook]),
            ("headers", self.headers.is_some(), &[Webhook]),
            ("json", self.json.is_some(), &[Webhook]),
            ("form", self.form.is_some(), &[Webhook]),
            ("accept", self.accept.is_some(), &[Webhook]),
            ("iss", self.iss.is_some(), &[Ssf]),
            ("audience", self.audience.is_some(), &[Ssf]),
            ("private_key", self.private_key.is_some(), &[Ssf]),
            ("public_keys", self.public_keys.is_some(), &[Ssf]),
            ("redis", self.redis.is_some(), &[Sessions, PlainKeys]),
            ("session_key", self.session_key.is_some(), &[Sessions]),
            ("user_index", self.user_index.is_some(), &[Sessions]),
            ("session_index", self.session_index.is_some(), &[Sessions]),
            (
                "revocation_lifetime",
                self.revocation_lifetime.is_some(),
                &[PlainKeys],
            ),
        ];
        match keys
            .into_iter()
            .find(|(_, is_set, kinds)| *is_set && !kinds.contains(&self.kind))
        {
            Some((key, ..)) => Err(format!("{key}: does not apply to this kind of action")),
            None => Ok(()),
        }
    }

    /// A misspelled filter would silently match nothing.
    fn check_filters(&self, directory: &Directory) -> Result<(), String> {
        let lengths = [
            ("events", self.events.as_ref().map(Vec::len)),
            ("reactions", self.reactions.as_ref().map(Vec::len)),
            ("sources", self.sources.as_ref().map(Vec::len)),
        ];
        if let Some((key, _)) = lengths.into_iter().find(|(_, length)| *length == Some(0)) {
            return Err(format!(
                "{key}: is empty, so nothing would set the action off"
            ));
        }
        let is_event = |name: &str| {
            let is_other_uri = name.contains(':') && rescind_schemas::event_name(name).is_none();
            is_event_name(name) || is_other_uri || ORDERS.contains(&name)
        };
        if let Some(name) = self.events.iter().flatten().find(|name| !is_event(name)) {
            return Err(format!(
                "events: {name} is not the short name of an event or a signal"
            ));
        }
        let is_source =
            |name: &str| directory.transmitter(name).is_some() || directory.client(name).is_some();
        match self.sources.iter().flatten().find(|name| !is_source(name)) {
            Some(name) => Err(format!("sources: there is no transmitter or client {name}")),
            None => Ok(()),
        }
    }
}

pub(super) fn required<'a, T>(key: &str, value: &'a Option<T>) -> Result<&'a T, String> {
    value.as_ref().ok_or_else(|| format!("{key}: is required"))
}
