//! The table `[journal.properties]`: what an operator may pass through to librdkafka, and what not.

use std::collections::BTreeMap;

use rdkafka::{ClientConfig, error::KafkaError, types::RDKafkaConfRes};
use rescind_schemas::{Secret, setup::Mistakes};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

/// What no operator may change, since durability or the handling of offsets rests on it.
pub(crate) const FIXED: &[(&str, &str)] = &[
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

/// librdkafka's own messages would quote the value.
#[derive(Debug, thiserror::Error)]
enum PropertyError {
    #[error("is set by Rescind, which relies on it")]
    Ours,
    #[error("is not a librdkafka property")]
    Unknown,
    #[error("has a value that this build of librdkafka does not accept")]
    Value,
    #[error("expected a table")]
    NoTable,
    #[error("{0}: expected a string, a number or a boolean")]
    NoScalar(String),
}

impl Properties {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn check(&self) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        for (name, value) in &self.0 {
            if is_ours(name) {
                mistakes.add(name, PropertyError::Ours);
                continue;
            }
            let mut trial = ClientConfig::new();
            match trial.set(name, value.expose()).create_native_config() {
                Ok(_) => {}
                Err(KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN, ..)) => {
                    mistakes.add(name, PropertyError::Unknown);
                }
                Err(_) => mistakes.add(name, PropertyError::Value),
            }
        }
        mistakes.finish()
    }

    pub fn apply_to(&self, settings: &mut ClientConfig) {
        for (name, value) in &self.0 {
            if !is_ours(name) {
                settings.set(canonical(name), value.expose());
            }
        }
    }

    /// TOML reads `linger.ms` without quotes as a table in a table.
    fn add(&mut self, name: String, value: Value) -> Result<(), PropertyError> {
        let text = match value {
            Value::Object(table) => {
                let dot = if name.is_empty() { "" } else { "." };
                for (key, value) in table {
                    self.add(format!("{name}{dot}{key}"), value)?;
                }
                return Ok(());
            }
            _ if name.is_empty() => return Err(PropertyError::NoTable),
            Value::String(text) => text,
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            Value::Null | Value::Array(_) => {
                return Err(PropertyError::NoScalar(name));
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

fn is_ours(name: &str) -> bool {
    // librdkafka also takes a topic's property with `topic.` before it.
    let unprefixed = name.strip_prefix("topic.").unwrap_or(name);
    is_listed(canonical(name)) || is_listed(canonical(unprefixed))
}

fn is_listed(name: &str) -> bool {
    RESERVED.contains(&name) || FIXED.iter().any(|(fixed, _)| *fixed == name)
}

fn canonical(name: &str) -> &str {
    ALIASES
        .iter()
        .find(|(alias, _)| *alias == name)
        .map_or(name, |(_, canonical)| canonical)
}
