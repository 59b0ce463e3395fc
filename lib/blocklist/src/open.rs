//! From a table of the configuration to a store of its kind.

use std::sync::Arc;

use rescind_schemas::setup::Mistakes;

use crate::{
    Blocklist, Config, StoreKind,
    hazelcast::Hazelcast,
    memory::Memory,
    redis::{Endpoints, Redis},
    remote::Remote,
};

/// Everything that can be checked without I/O.
pub fn check(config: &Config) -> Result<(), Mistakes> {
    let mut mistakes = Mistakes::default();
    config.check_kind(&mut mistakes);
    config.check_prefix(&mut mistakes);
    match config.kind {
        StoreKind::Memory => {}
        StoreKind::Redis => drop(mistakes.note(Endpoints::new(config))),
        StoreKind::Hazelcast => config.check_hazelcast(&mut mistakes),
    }
    mistakes.finish()
}

/// Does no I/O: the first call connects. It must be called inside a Tokio runtime.
pub fn open(config: &Config) -> Result<Blocklist, Mistakes> {
    check(config)?;
    Ok(match config.kind {
        StoreKind::Memory => memory(),
        StoreKind::Redis => Arc::new(Remote::new(Redis::new(config)?)),
        StoreKind::Hazelcast => Arc::new(Remote::new(Hazelcast::new(config))),
    })
}

/// An empty blocklist in this process.
pub fn memory() -> Blocklist {
    Arc::new(Memory::new())
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde_json::{Value, json};

    use super::*;

    fn check(section: &Value) -> Result<(), Mistakes> {
        let checked = super::check(&Config::deserialize(section).unwrap());
        checked.map_err(|mistakes| mistakes.under("blocklists.eu"))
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
            assert!(check(&section).is_ok(), "{section}");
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
            let mistakes = check(&section).unwrap_err();
            let error = mistakes.iter().next().unwrap().to_string();
            assert!(
                error.starts_with(&format!("blocklists.eu.{key}: "))
                    && !mistakes.to_string().contains("hunter2"),
                "{error}"
            );
        }
    }
}
