//! Where traces and metrics are sent: OTLP, as protobuf over HTTP.

use std::{
    collections::{BTreeMap, HashMap},
    thread,
    time::Duration,
};

use opentelemetry_otlp::{
    MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig,
};
use opentelemetry_sdk::trace::Sampler;
use reqwest::{
    Certificate, Url,
    blocking::Client,
    header::{HeaderName, HeaderValue},
    redirect,
};
use rescind_schemas::{
    Secret,
    setup::{Mistake, MistakeKind},
};
use rescind_trust::is_loopback;
use serde::Deserialize;

use super::environment::variable;

const SECTION: &str = "telemetry.otlp";

/// The section `[telemetry.otlp]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// What comes before `/v1/traces` and `/v1/metrics`.
    endpoint: Option<String>,
    headers: BTreeMap<String, Secret>,
    /// PEM certificates to trust besides the system's.
    ca: Option<String>,
    /// Apart from `trust.allow_http`, so that a collector without TLS does not let keys be fetched without it.
    allow_http: bool,
    sample_ratio: Option<Ratio>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "f64")]
struct Ratio(f64);

/// Each works on a thread of its own, behind a bounded queue.
pub struct Exporters {
    pub spans: Option<SpanExporter>,
    pub metrics: Option<MetricExporter>,
}

/// A value, and the key or the standard variable that gave it.
struct Setting {
    name: String,
    value: String,
}

#[derive(Debug, thiserror::Error)]
enum BrokenRule {
    #[error("only http/protobuf is supported, usually on port 4318")]
    Protocol,
    #[error("must be https, unless it is on loopback or telemetry.otlp.allow_http is set")]
    Insecure,
    #[error("is not a valid header")]
    Header,
    #[error("holds no PEM certificate")]
    NoCertificate,
    #[error("cannot make a client")]
    NoClient,
    #[error("expected a number from 0 to 1")]
    Ratio,
}

impl Config {
    /// Does no I/O.
    pub fn exporters(&self) -> Result<Exporters, Mistake> {
        let mut exporters = Exporters {
            spans: None,
            metrics: None,
        };
        let refused = |error| Mistake::new(SECTION, error);
        if let Some(builder) = self.aim(SpanExporter::builder().with_http(), "TRACES")? {
            exporters.spans = Some(builder.build().map_err(refused)?);
        }
        if let Some(builder) = self.aim(MetricExporter::builder().with_http(), "METRICS")? {
            exporters.metrics = Some(builder.build().map_err(refused)?);
        }
        Ok(exporters)
    }

    /// `None` leaves it to `OTEL_TRACES_SAMPLER`.
    ///
    /// The trace's id alone decides: every role agrees, and a sender's flag can neither hide a trace nor force one.
    pub fn sampler(&self) -> Option<Sampler> {
        let Ratio(ratio) = match self.sample_ratio {
            Some(ratio) => ratio,
            None if variable("OTEL_TRACES_SAMPLER").is_some() => return None,
            None => Ratio(1.0),
        };
        Some(Sampler::TraceIdRatioBased(ratio))
    }

    /// `None` if this signal is not exported.
    fn aim<B: WithExportConfig + WithHttpConfig>(
        &self,
        builder: B,
        signal: &str,
    ) -> Result<Option<B>, Mistake> {
        let Some(url) = self.url(signal)? else {
            return Ok(None);
        };
        if let Some(protocol) = standard(signal, "PROTOCOL")
            && protocol.value != "http/protobuf"
        {
            return Err(Mistake::new(protocol.name, BrokenRule::Protocol));
        }
        let millis = standard(signal, "TIMEOUT").and_then(|timeout| timeout.value.parse().ok());
        let client = self.client(
            Duration::from_millis(millis.unwrap_or(10_000)),
            is_loopback(&url),
        )?;
        let builder = builder
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(url)
            .with_headers(self.headers()?)
            .with_http_client(client);
        Ok(Some(builder))
    }

    fn url(&self, signal: &str) -> Result<Option<Url>, Mistake> {
        let says =
            |name: &str, word| variable(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
        if says("OTEL_SDK_DISABLED", "true") || says(&format!("OTEL_{signal}_EXPORTER"), "none") {
            return Ok(None);
        }
        let configured = self.endpoint.clone().map(|value| Setting {
            name: format!("{SECTION}.endpoint"),
            value,
        });
        let Some(endpoint) = configured.or_else(|| standard(signal, "ENDPOINT")) else {
            return Ok(None);
        };
        let mut url = match Url::parse(&endpoint.value) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => {
                return Err(Mistake::new(
                    endpoint.name,
                    MistakeKind::Expected("a URL such as https://collector:4318"),
                ));
            }
        };
        if url.scheme() == "http" && !self.allow_http && !is_loopback(&url) {
            return Err(Mistake::new(endpoint.name, BrokenRule::Insecure));
        }
        // A signal's own variable is the whole URL.
        if !endpoint.name.contains(signal) {
            let base = url.path().trim_end_matches('/');
            url.set_path(&format!("{base}/v1/{}", signal.to_lowercase()));
        }
        Ok(Some(url))
    }

    /// The exporter would leave out a malformed one without a word.
    fn headers(&self) -> Result<HashMap<String, String>, Mistake> {
        let mut headers = HashMap::new();
        for (name, value) in &self.headers {
            if HeaderName::try_from(name).is_err() || HeaderValue::from_str(value.expose()).is_err()
            {
                return Err(Mistake::new(
                    format!("{SECTION}.headers.{name}"),
                    BrokenRule::Header,
                ));
            }
            headers.insert(name.clone(), value.expose().to_owned());
        }
        Ok(headers)
    }

    fn client(&self, timeout: Duration, is_local: bool) -> Result<Client, Mistake> {
        let mut roots = Vec::new();
        if let Some(pem) = &self.ca {
            roots = Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default();
            if roots.is_empty() {
                return Err(Mistake::new("ca", BrokenRule::NoCertificate).under(SECTION));
            }
        }
        // A redirect would take the headers elsewhere.
        let builder = move || {
            let builder = Client::builder()
                .timeout(timeout)
                .redirect(redirect::Policy::none());
            if is_local {
                builder.no_proxy()
            } else {
                builder
            }
        };
        // A machine with no certificates of its own can still reach loopback and `ca`.
        let build = move || {
            builder()
                .tls_certs_merge(roots.clone())
                .build()
                .or_else(|_| builder().tls_certs_only(roots).build())
        };
        // A blocking client cannot be made on one of the runtime's threads.
        match thread::spawn(build).join() {
            Ok(client) => client.map_err(|error| Mistake::new(SECTION, error)),
            Err(_) => Err(Mistake::new(SECTION, BrokenRule::NoClient)),
        }
    }
}

impl TryFrom<f64> for Ratio {
    type Error = BrokenRule;

    fn try_from(ratio: f64) -> Result<Self, BrokenRule> {
        if !(0.0..=1.0).contains(&ratio) {
            return Err(BrokenRule::Ratio);
        }
        Ok(Self(ratio))
    }
}

/// The signal's own standard variable, or else the general one.
fn standard(signal: &str, setting: &str) -> Option<Setting> {
    for name in [
        format!("OTEL_EXPORTER_OTLP_{signal}_{setting}"),
        format!("OTEL_EXPORTER_OTLP_{setting}"),
    ] {
        if let Some(value) = variable(&name) {
            return Some(Setting { name, value });
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_needs_loopback_or_the_opt_in() {
        let url = |endpoint: &str, allow_http| {
            let config = Config {
                endpoint: Some(endpoint.into()),
                allow_http,
                ..Config::default()
            };
            config.url("TRACES").map(|url| url.unwrap().to_string())
        };
        assert_eq!(
            url("https://collector/otlp/", false).unwrap(),
            "https://collector/otlp/v1/traces"
        );
        assert_eq!(
            url("http://[::1]:4318", false).unwrap(),
            "http://[::1]:4318/v1/traces"
        );
        assert_eq!(
            url("http://collector:4318", true).unwrap(),
            "http://collector:4318/v1/traces"
        );
        for endpoint in [
            "http://collector:4318",
            "http://localhost.example.com",
            "collector:4318",
        ] {
            assert!(
                url(endpoint, false)
                    .unwrap_err()
                    .to_string()
                    .starts_with("telemetry.otlp.endpoint: "),
                "{endpoint}"
            );
        }
    }
}
