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
use rescind_schemas::Secret;
use rescind_trust::is_loopback;
use serde::Deserialize;

use super::variable;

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

impl Config {
    /// Does no I/O. An error starts with the key or the variable that is wrong.
    pub fn exporters(&self) -> Result<Exporters, String> {
        let spans = self
            .aim(SpanExporter::builder().with_http(), "TRACES")?
            .map(|builder| builder.build());
        let metrics = self
            .aim(MetricExporter::builder().with_http(), "METRICS")?
            .map(|builder| builder.build());
        let refused = |error| format!("telemetry.otlp: {error}");
        Ok(Exporters {
            spans: spans.transpose().map_err(refused)?,
            metrics: metrics.transpose().map_err(refused)?,
        })
    }

    /// `None` leaves it to `OTEL_TRACES_SAMPLER`.
    ///
    /// The trace's id alone decides: every role agrees, and a sender's flag can neither hide a trace nor force one.
    pub fn sampler(&self) -> Option<Sampler> {
        let ratio = self.sample_ratio.or(variable("OTEL_TRACES_SAMPLER")
            .is_none()
            .then_some(Ratio(1.0)));
        ratio.map(|Ratio(ratio)| Sampler::TraceIdRatioBased(ratio))
    }

    /// `None` if this signal is not exported.
    fn aim<B: WithExportConfig + WithHttpConfig>(
        &self,
        builder: B,
        signal: &str,
    ) -> Result<Option<B>, String> {
        let Some(url) = self.url(signal)? else {
            return Ok(None);
        };
        if let Some((name, _)) =
            standard(signal, "PROTOCOL").filter(|(_, protocol)| protocol != "http/protobuf")
        {
            return Err(format!(
                "{name}: only http/protobuf is supported, usually on port 4318"
            ));
        }
        let timeout = standard(signal, "TIMEOUT")
            .and_then(|(_, millis)| millis.parse().ok())
            .unwrap_or(10_000);
        let is_local = is_loopback(&url);
        let builder = builder
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(url)
            .with_headers(self.headers()?);
        Ok(Some(builder.with_http_client(
            self.client(Duration::from_millis(timeout), is_local)?,
        )))
    }

    fn url(&self, signal: &str) -> Result<Option<Url>, String> {
        let says =
            |name: &str, word| variable(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
        if says("OTEL_SDK_DISABLED", "true") || says(&format!("OTEL_{signal}_EXPORTER"), "none") {
            return Ok(None);
        }
        let configured = self
            .endpoint
            .clone()
            .map(|endpoint| ("telemetry.otlp.endpoint".to_owned(), endpoint));
        let Some((key, endpoint)) = configured.or_else(|| standard(signal, "ENDPOINT")) else {
            return Ok(None);
        };
        let url = Url::parse(&endpoint)
            .ok()
            .filter(|url| ["http", "https"].contains(&url.scheme()));
        let mut url =
            url.ok_or_else(|| format!("{key}: expected a URL such as https://collector:4318"))?;
        if url.scheme() == "http" && !self.allow_http && !is_loopback(&url) {
            return Err(format!(
                "{key}: must be https, unless it is on loopback or telemetry.otlp.allow_http is set"
            ));
        }
        // A signal's own variable is the whole URL.
        if !key.contains(signal) {
            url.set_path(&format!(
                "{}/v1/{}",
                url.path().trim_end_matches('/'),
                signal.to_lowercase()
            ));
        }
        Ok(Some(url))
    }

    /// The exporter would leave out a malformed one without a word.
    fn headers(&self) -> Result<HashMap<String, String>, String> {
        let header = |(name, value): (&String, &Secret)| match HeaderName::try_from(name) {
            Ok(_) if HeaderValue::from_str(value.expose()).is_ok() => {
                Ok((name.clone(), value.expose().to_owned()))
            }
            _ => Err(format!(
                "telemetry.otlp.headers.{name}: is not a valid header"
            )),
        };
        self.headers.iter().map(header).collect()
    }

    fn client(&self, timeout: Duration, is_local: bool) -> Result<Client, String> {
        let roots = match self
            .ca
            .as_ref()
            .map(|pem| Certificate::from_pem_bundle(pem.as_bytes()))
        {
            None => Vec::new(),
            Some(Ok(roots)) if !roots.is_empty() => roots,
            Some(_) => return Err("telemetry.otlp.ca: holds no PEM certificate".into()),
        };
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
        let client = thread::spawn(build)
            .join()
            .map_err(|_| "telemetry.otlp: cannot make a client")?;
        client.map_err(|error| format!("telemetry.otlp: {error}"))
    }
}

impl TryFrom<f64> for Ratio {
    type Error = &'static str;

    fn try_from(ratio: f64) -> Result<Self, Self::Error> {
        (0.0..=1.0)
            .contains(&ratio)
            .then_some(Self(ratio))
            .ok_or("expected a number from 0 to 1")
    }
}

/// The name and value of the signal's own standard variable, or else of the general one.
fn standard(signal: &str, setting: &str) -> Option<(String, String)> {
    let names = [
        format!("OTEL_EXPORTER_OTLP_{signal}_{setting}"),
        format!("OTEL_EXPORTER_OTLP_{setting}"),
    ];
    names
        .into_iter()
        .find_map(|name| variable(&name).map(|value| (name, value)))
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
                    .starts_with("telemetry.otlp.endpoint: "),
                "{endpoint}"
            );
        }
    }
}
