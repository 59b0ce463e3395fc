//! The `[journal]` section.

use std::path::PathBuf;

use rescind_schemas::{Secret, Span};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

use crate::kafka::Properties;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub kind: JournalKind,
    /// The embedded journal's folder.
    pub path: PathBuf,
    /// `host:port`, separated by commas.
    #[serde(deserialize_with = "brokers")]
    pub brokers: String,
    pub prefix: String,
    pub create_topics: bool,
    pub partitions: u16,
    /// By default three, or as many as there are brokers.
    pub replication_factor: Option<u8>,
    pub audit_retention: Span,
    pub(crate) tls: Option<Tls>,
    pub(crate) sasl: Option<Sasl>,
    pub(crate) properties: Properties,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JournalKind {
    #[default]
    Embedded,
    Kafka,
}

/// Each as PEM text.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tls {
    pub ca: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<Secret>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sasl {
    pub mechanism: String,
    pub username: String,
    pub password: Secret,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            kind: JournalKind::Embedded,
            path: "data".into(),
            brokers: String::new(),
            prefix: "rescind".into(),
            create_topics: false,
            partitions: 6,
            replication_factor: None,
            audit_retention: Span::days(400),
            tls: None,
            sasl: None,
            properties: Properties::default(),
        }
    }
}

impl Config {
    /// Everything that can be checked without I/O.
    pub fn check(&self) -> Result<(), String> {
        match self.kind {
            JournalKind::Embedded => self.check_embedded(),
            JournalKind::Kafka => self.check_kafka(),
        }
    }

    fn check_embedded(&self) -> Result<(), String> {
        // Whoever names a cluster and forgets the kind would run a journal that no other host sees.
        let kafka_only = r#"needs kind = "kafka""#;
        require(self.brokers.is_empty(), "brokers", kafka_only)?;
        require(self.tls.is_none(), "tls", kafka_only)?;
        require(self.sasl.is_none(), "sasl", kafka_only)?;
        require(self.properties.is_empty(), "properties", kafka_only)?;
        require(
            !self.path.as_os_str().is_empty(),
            "path",
            "must name a folder",
        )
    }

    fn check_kafka(&self) -> Result<(), String> {
        require(
            !self.brokers.is_empty(),
            "brokers",
            r#"is required with kind = "kafka""#,
        )?;
        let address = |c: char| c.is_ascii_alphanumeric() || ",.-_:[]%".contains(c);
        require(
            self.brokers.chars().all(address),
            "brokers",
            "expected host:port, separated by commas",
        )?;
        let legal = self
            .prefix
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
        let legal = legal && (1..=200).contains(&self.prefix.len());
        require(
            legal,
            "prefix",
            "expected 1 to 200 letters, digits, dots, hyphens or underscores",
        )?;
        require(
            (1..=1000).contains(&self.partitions),
            "partitions",
            "expected 1 to 1000",
        )?;
        require(
            self.replication_factor != Some(0),
            "replication_factor",
            "expected at least 1",
        )?;
        if let Some(tls) = &self.tls {
            let key = tls.key.as_ref().map(Secret::expose);
            for (name, text) in [
                ("ca", tls.ca.as_deref()),
                ("certificate", tls.certificate.as_deref()),
                ("key", key),
            ] {
                let remedy = format!("expected PEM text; {name}_file takes a path");
                require(
                    text.is_none_or(|text| text.contains("-----BEGIN ")),
                    &format!("tls.{name}"),
                    &remedy,
                )?;
            }
            require(
                key.is_some() || tls.certificate.is_none(),
                "tls.key",
                "is required with a certificate",
            )?;
            require(
                tls.certificate.is_some() || key.is_none(),
                "tls.certificate",
                "is required with a key",
            )?;
        }
        if let Some(sasl) = &self.sasl {
            let known = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
                .contains(&&*sasl.mechanism.to_uppercase());
            require(
                known,
                "sasl.mechanism",
                "expected PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512",
            )?;
            require(
                !sasl.username.is_empty(),
                "sasl.username",
                "must not be empty",
            )?;
        }
        self.properties.check()
    }
}

fn require(holds: bool, key: &str, otherwise: &str) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(format!("journal.{key}: {otherwise}"))
    }
}

fn brokers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let items = value
        .as_array()
        .map_or(std::slice::from_ref(&value), Vec::as_slice);
    let texts: Option<Vec<&str>> = items.iter().map(Value::as_str).collect();
    let texts =
        texts.ok_or_else(|| D::Error::custom(r#"expected "host:port,host:port", or a list"#))?;
    let addresses = texts.iter().flat_map(|text| text.split(',')).map(str::trim);
    Ok(addresses
        .filter(|address| !address.is_empty())
        .collect::<Vec<_>>()
        .join(","))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn kafka(mut section: Value) -> Config {
        section["kind"] = "kafka".into();
        section
            .as_object_mut()
            .unwrap()
            .entry("brokers")
            .or_insert("127.0.0.1:9092".into());
        serde_json::from_value(section).unwrap()
    }

    #[test]
    fn brokers_are_one_string_or_a_list() {
        for brokers in [json!("a:1, b:2,"), json!(["a:1", "b:2"])] {
            assert_eq!(kafka(json!({ "brokers": brokers })).brokers, "a:1,b:2");
        }
    }

    #[test]
    fn each_mistake_names_its_key() {
        let pem = "-----BEGIN CERTIFICATE-----";
        for (section, key) in [
            (json!({ "brokers": [] }), "brokers"),
            (json!({ "brokers": "SSL://a:1" }), "brokers"),
            (json!({ "prefix": "a b" }), "prefix"),
            (json!({ "partitions": 0 }), "partitions"),
            (json!({ "replication_factor": 0 }), "replication_factor"),
            (json!({ "tls": { "ca": "/etc/ca.pem" } }), "tls.ca"),
            (json!({ "tls": { "certificate": pem } }), "tls.key"),
            (
                json!({ "sasl": { "mechanism": "GSSAPI", "username": "u", "password": "p" } }),
                "sasl.mechanism",
            ),
            (
                json!({ "properties": { "lingr.ms": 5 } }),
                "properties.lingr.ms",
            ),
            (json!({ "properties": { "acks": 1 } }), "properties.acks"),
            (
                json!({ "properties": { "topic.request.required.acks": 1 } }),
                "properties.topic.request.required.acks",
            ),
            (
                json!({ "properties": { "enable": { "auto": { "commit": true } } } }),
                "properties.enable.auto.commit",
            ),
        ] {
            let error = kafka(section).check().unwrap_err();
            assert!(error.starts_with(&format!("journal.{key}: ")), "{error}");
        }
        assert_eq!(
            kafka(json!({ "tls": {}, "properties": { "linger.ms": 5, "client.rack": "a" } }))
                .check(),
            Ok(())
        );
    }

    #[test]
    fn brokers_without_the_kind_are_refused() {
        assert_eq!(Config::default().check(), Ok(()));
        assert!(
            Config {
                brokers: "a:1".into(),
                ..Config::default()
            }
            .check()
            .is_err()
        );
    }

    #[test]
    fn no_property_is_repeated_in_an_error_or_in_debug_output() {
        let config = kafka(json!({ "properties": { "security.protocol": "hunter2" } }));
        assert!(!format!("{config:?} {}", config.check().unwrap_err()).contains("hunter2"));
    }
}
