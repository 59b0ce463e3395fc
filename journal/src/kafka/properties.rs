//! The settings of every Kafka client: ours, and those that the operator passes through.

use std::collections::BTreeMap;

use rdkafka::{ClientConfig, error::KafkaError, types::RDKafkaConfRes};
use rescind_schemas::Secret;
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

use crate::Config;

/// What no operator may change, since durability or the handling of offsets rests on it.
const FIXED: &[(&str, &str)] = &[
    ("acks", "all"),
    ("enable.idempotence", "true"),
    ("delivery.timeout.ms", "4000"),
    ("delivery.report.only.error", "false"),
    ("partitioner", "murmur2_random"),
    ("message.max.bytes", "8388608"),
    ("allow.auto.create.topics", "false"),
    ("group.protocol", "classic"),
    ("partition.assignment.strategy", "roundrobin"),
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("auto.offset.reset", "error"),
    ("enable.partition.eof", "false"),
    ("isolation.level", "read_committed"),
    ("check.crcs", "true"),
];

/// These are not the operator's either, but have no one value.
const RESERVED: &[&str] = &[
    "bootstrap.servers",
    "group.id",
    "transactional.id",
    "topic.blacklist",
    "test.mock.num.brokers",
];

const DEFAULTS: &[(&str, &str)] = &[
    ("client.id", "rescind"),
    ("reconnect.backoff.max.ms", "1000"),
    ("socket.keepalive.enable", "true"),
    // A broker that has frozen keeps its connections open.
    ("socket.timeout.ms", "10000"),
    ("socket.connection.setup.timeout.ms", "10000"),
    // How soon added partitions are noticed.
    ("topic.metadata.refresh.interval.ms", "5000"),
    ("metadata.max.age.ms", "180000"),
    ("linger.ms", "1"),
    ("queue.buffering.max.kbytes", "65536"),
    // How soon the partitions of a killed member move.
    ("session.timeout.ms", "9000"),
    ("heartbeat.interval.ms", "500"),
    // A partition that becomes ready waits for the fetch that is under way.
    ("fetch.wait.max.ms", "100"),
    ("fetch.error.backoff.ms", "100"),
    ("fetch.queue.backoff.ms", "5"),
    ("fetch.max.bytes", "8388608"),
    ("queued.max.messages.kbytes", "16384"),
];

/// librdkafka's other names for properties above.
const ALIASES: &[(&str, &str)] = &[
    ("request.required.acks", "acks"),
    ("message.timeout.ms", "delivery.timeout.ms"),
    ("auto.commit.enable", "enable.auto.commit"),
    ("metadata.broker.list", "bootstrap.servers"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("sasl.mechanisms", "sasl.mechanism"),
];

/// `[journal.properties]`. Any of them may be a credential.
#[derive(Clone, Debug, Default)]
pub(crate) struct Properties(BTreeMap<String, Secret>);

impl Properties {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn check(&self) -> Result<(), String> {
        for (name, value) in &self.0 {
            // librdkafka's own message would quote the value.
            let problem = if is_ours(name) {
                "is set by Rescind, which relies on it"
            } else {
                match ClientConfig::new()
                    .set(name, value.expose())
                    .create_native_config()
                {
                    Ok(_) => continue,
                    Err(KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN, ..)) => {
                        "is not a librdkafka property"
                    }
                    Err(_) => "has a value that this build of librdkafka does not accept",
                }
            };
            return Err(format!("journal.properties.{name}: {problem}"));
        }
        Ok(())
    }

    /// TOML reads `linger.ms` without quotes as a table in a table.
    fn add(&mut self, name: String, value: Value) -> Result<(), String> {
        let text = match value {
            Value::Object(table) => {
                let dot = if name.is_empty() { "" } else { "." };
                return table
                    .into_iter()
                    .try_for_each(|(key, value)| self.add(format!("{name}{dot}{key}"), value));
            }
            _ if name.is_empty() => return Err("expected a table".into()),
            Value::String(text) => text,
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            Value::Null | Value::Array(_) => {
                return Err(format!("{name}: expected a string, a number or a boolean"));
            }
        };
        self.0.insert(name, Secret::new(&text));
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Properties {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut properties = Self::default();
        properties
            .add(String::new(), Value::deserialize(deserializer)?)
            .map_err(D::Error::custom)?;
        Ok(properties)
    }
}

/// One set serves producers and consumers; each ignores the other's.
pub(super) fn settings(config: &Config) -> ClientConfig {
    let mut settings: ClientConfig = DEFAULTS
        .iter()
        .chain(FIXED)
        .map(|&(k, v)| (k.into(), v.into()))
        .collect();
    settings.set("bootstrap.servers", &config.brokers);
    let transport = if config.tls.is_some() {
        "ssl"
    } else {
        "plaintext"
    };
    settings.set("security.protocol", transport);
    if let Some(tls) = &config.tls {
        match &tls.ca {
            Some(ca) => settings.set("ssl.ca.pem", ca),
            // The OpenSSL that is built in does not know where this system keeps its roots.
            None => settings.set("ssl.ca.location", "probe"),
        };
        if let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) {
            settings
                .set("ssl.certificate.pem", certificate)
                .set("ssl.key.pem", key.expose());
        }
    }
    if let Some(sasl) = &config.sasl {
        settings
            .set("security.protocol", format!("sasl_{transport}"))
            .set("sasl.mechanism", sasl.mechanism.to_uppercase())
            .set("sasl.username", &sasl.username)
            .set("sasl.password", sasl.password.expose());
    }
    for (name, value) in config
        .properties
        .0
        .iter()
        .filter(|(name, _)| !is_ours(name))
    {
        settings.set(canonical(name), value.expose());
    }
    settings
}

fn is_ours(name: &str) -> bool {
    // librdkafka also takes a topic's property with `topic.` before it.
    [name, name.strip_prefix("topic.").unwrap_or(name)]
        .map(canonical)
        .iter()
        .any(|name| RESERVED.contains(name) || FIXED.iter().any(|(fixed, _)| fixed == name))
}

fn canonical(name: &str) -> &str {
    ALIASES
        .iter()
        .find(|(alias, _)| *alias == name)
        .map_or(name, |(_, canonical)| canonical)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_property_replaces_a_default_under_either_name() {
        let config =
            serde_json::from_value(json!({ "properties": { "queue.buffering.max.ms": 7 } }))
                .unwrap();
        let settings = settings(&config);
        assert_eq!(
            (
                settings.get("linger.ms"),
                settings.get("queue.buffering.max.ms")
            ),
            (Some("7"), None)
        );
    }

    #[test]
    fn tls_and_sasl_choose_the_protocol() {
        let sasl = json!({ "mechanism": "plain", "username": "u", "password": "p" });
        for (section, protocol) in [
            (json!({}), "plaintext"),
            (json!({ "tls": {} }), "ssl"),
            (json!({ "sasl": sasl }), "sasl_plaintext"),
            (json!({ "sasl": sasl, "tls": {} }), "sasl_ssl"),
        ] {
            let native = settings(&serde_json::from_value(section).unwrap())
                .create_native_config()
                .unwrap();
            assert_eq!(native.get("security.protocol").unwrap(), protocol);
        }
    }
}
