//! The `[blocklist]` section.

use rescind_schemas::Secret;
use serde::Deserialize;

use crate::redis::Endpoints;

const MAX_PREFIX_BYTES: usize = 128;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub kind: StoreKind,
    /// Starts the name of every Redis key, and is the name of the Hazelcast map.
    pub prefix: String,
    pub username: Option<String>,
    pub password: Option<Secret>,

    pub url: Option<Secret>,
    pub sentinels: Vec<Secret>,
    pub sentinel_service: Option<String>,
    pub sentinel_password: Option<Secret>,
    pub cluster_nodes: Vec<Secret>,
    pub tls: Option<Tls>,
    pub allow_eviction: bool,

    pub members: Vec<String>,
    pub cluster_name: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StoreKind {
    #[default]
    Memory,
    Redis,
    Hazelcast,
}

/// PEM text. Without `ca`, the system's authorities are trusted.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub ca: Option<String>,
    /// A secret, since many tools put the key into the same file.
    pub certificate: Option<Secret>,
    pub key: Option<Secret>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            kind: StoreKind::default(),
            prefix: "rescind".into(),
            username: None,
            password: None,
            url: None,
            sentinels: Vec::new(),
            sentinel_service: None,
            sentinel_password: None,
            cluster_nodes: Vec::new(),
            tls: None,
            allow_eviction: false,
            members: Vec::new(),
            cluster_name: None,
        }
    }
}

impl Config {
    /// Does no I/O. An error starts with the full key, under `section`.
    pub fn check(&self, section: &str) -> Result<(), String> {
        let checked = self
            .check_kind()
            .and_then(|()| self.check_prefix())
            .and_then(|()| match self.kind {
                StoreKind::Memory => Ok(()),
                StoreKind::Redis => Endpoints::new(self).map(drop),
                StoreKind::Hazelcast => self.check_hazelcast(),
            });
        checked.map_err(|problem| format!("{section}.{problem}"))
    }

    /// A forgotten `kind` must not silently mean memory.
    fn check_kind(&self) -> Result<(), String> {
        let redis = (self.kind == StoreKind::Redis, r#""redis""#);
        let hazelcast = (self.kind == StoreKind::Hazelcast, r#""hazelcast""#);
        let either = (self.kind != StoreKind::Memory, r#""redis" or "hazelcast""#);
        let keys = [
            ("url", self.url.is_some(), redis),
            ("sentinels", !self.sentinels.is_empty(), redis),
            ("sentinel_service", self.sentinel_service.is_some(), redis),
            ("sentinel_password", self.sentinel_password.is_some(), redis),
            ("cluster_nodes", !self.cluster_nodes.is_empty(), redis),
            ("tls", self.tls.is_some(), redis),
            ("allow_eviction", self.allow_eviction, redis),
            ("members", !self.members.is_empty(), hazelcast),
            ("cluster_name", self.cluster_name.is_some(), hazelcast),
            ("username", self.username.is_some(), either),
            ("password", self.password.is_some(), either),
        ];
        match keys
            .into_iter()
            .find(|&(_, is_set, (fits, _))| is_set && !fits)
        {
            Some((key, _, (_, kind))) => Err(format!("{key}: applies only with kind = {kind}")),
            None => Ok(()),
        }
    }

    /// Braces would move Redis's hash tag, and `@` Hazelcast's partition.
    fn check_prefix(&self) -> Result<(), String> {
        let is_plain = self
            .prefix
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c));
        if is_plain && (1..=MAX_PREFIX_BYTES).contains(&self.prefix.len()) {
            return Ok(());
        }
        Err(format!(
            "prefix: expected 1 to {MAX_PREFIX_BYTES} letters, digits or any of - _ . :"
        ))
    }

    fn check_hazelcast(&self) -> Result<(), String> {
        let is_address = |member: &String| {
            let (host, port) = member.rsplit_once(':').unwrap_or_default();
            !host.is_empty() && !host.contains(['/', '@', ',', ' ']) && port.parse::<u16>().is_ok()
        };
        if self.members.is_empty() {
            return Err(r#"members: is required with kind = "hazelcast""#.into());
        }
        if !self.members.iter().all(is_address) {
            return Err(
                r#"members: expected a host and a port in each, such as "hazelcast:5701""#.into(),
            );
        }
        match (&self.username, &self.password) {
            (Some(_), None) => Err("password: is required with username".into()),
            (None, Some(_)) => Err("username: is required with password".into()),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn check(section: &Value) -> Result<(), String> {
        Config::deserialize(section).unwrap().check("blocklists.eu")
    }

    #[test]
    fn each_shape_is_accepted() {
        for section in [
            json!({}),
            json!({ "kind": "redis", "url": "rediss://jane:hunter2@[::1]:6380/2", "prefix": "a:b" }),
            json!({ "kind": "redis", "sentinels": ["redis://a:26379"], "sentinel_service": "main", "password": "p" }),
            json!({ "kind": "redis", "cluster_nodes": ["redis://a", "redis://b"], "allow_eviction": true }),
            json!({ "kind": "hazelcast", "members": ["a:5701", "[::1]:5701"], "cluster_name": "prod" }),
        ] {
            assert_eq!(check(&section), Ok(()), "{section}");
        }
    }

    #[test]
    fn a_mistake_names_its_key_and_no_secret() {
        let tls = |tls: Value| json!({ "kind": "redis", "url": "rediss://a", "tls": tls });
        for (key, section) in [
            ("url", json!({ "url": "redis://:hunter2@a" })),
            (
                "members",
                json!({ "kind": "redis", "url": "redis://a", "members": ["a:1"] }),
            ),
            ("prefix", json!({ "prefix": "{a}" })),
            ("url", json!({ "kind": "redis" })),
            (
                "url",
                json!({ "kind": "redis", "url": "http://:hunter2@a" }),
            ),
            (
                "url",
                json!({ "kind": "redis", "url": "rediss://:hunter2@a/#insecure" }),
            ),
            (
                "url",
                json!({ "kind": "redis", "url": "redis://a", "cluster_nodes": ["redis://a"] }),
            ),
            (
                "password",
                json!({ "kind": "redis", "url": "redis://a", "username": "jane" }),
            ),
            (
                "sentinel_service",
                json!({ "kind": "redis", "sentinels": ["redis://a"] }),
            ),
            (
                "sentinel_service",
                json!({ "kind": "redis", "url": "redis://a", "sentinel_service": "main" }),
            ),
            (
                "cluster_nodes",
                json!({ "kind": "redis", "cluster_nodes": ["rediss://a", "redis://b"] }),
            ),
            (
                "tls",
                json!({ "kind": "redis", "url": "redis://a", "tls": {} }),
            ),
            ("tls.ca", tls(json!({ "ca": "/etc/ca.pem" }))),
            (
                "tls.key",
                tls(json!({ "certificate": "-----BEGIN CERTIFICATE-----" })),
            ),
            ("tls.certificate", tls(json!({ "key": "hunter2" }))),
            ("members", json!({ "kind": "hazelcast" })),
            ("members", json!({ "kind": "hazelcast", "members": ["a"] })),
            (
                "username",
                json!({ "kind": "hazelcast", "members": ["a:1"], "password": "hunter2" }),
            ),
        ] {
            let error = check(&section).unwrap_err();
            assert!(
                error.starts_with(&format!("blocklists.eu.{key}: ")) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }
}
