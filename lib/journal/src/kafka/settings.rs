//! The settings of every Kafka client: ours, and then those that the operator passes through.

use rdkafka::ClientConfig;

use crate::{Config, properties::FIXED};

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

/// One set serves producers and consumers; each ignores the other's.
pub(super) fn settings(config: &Config) -> ClientConfig {
    let mut settings: ClientConfig = DEFAULTS
        .iter()
        .chain(FIXED)
        .map(|&(key, value)| (key.into(), value.into()))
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
    config.properties.apply_to(&mut settings);
    settings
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
