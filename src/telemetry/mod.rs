//! Logs, metrics and traces.

mod environment;
mod logs;
mod otlp;
mod traces;

use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_sdk::{
    Resource,
    metrics::SdkMeterProvider,
    resource::{EnvResourceDetector, TelemetryResourceDetector},
    trace::SdkTracerProvider,
};
use serde::Deserialize;
use tokio::{task::spawn_blocking, time::timeout};
use tracing_subscriber::{layer::SubscriberExt, util::SubscriberInitExt};

use self::environment::variable;
pub use self::traces::traced;

/// How long an exit waits for the collector.
const FLUSH: Duration = Duration::from_secs(1);

/// The section `[telemetry]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    log: logs::Levels,
    /// By default, text on a terminal and JSON elsewhere.
    log_format: Option<logs::Format>,
    otlp: otlp::Config,
}

pub struct Telemetry {
    /// What `/metrics` shows.
    pub registry: prometheus::Registry,
    meters: SdkMeterProvider,
    tracers: Option<SdkTracerProvider>,
}

impl Telemetry {
    /// Installs the process's logger, meter and tracer. It must come before anything makes a metric.
    pub fn start(config: &Config, service_name: String) -> anyhow::Result<Self> {
        let resource = resource(service_name);
        let exporters = config.otlp.exporters()?;

        let tracers = exporters
            .spans
            .map(|spans| traces::provider(spans, config.otlp.sampler(), resource.clone()));
        let subscriber =
            tracing_subscriber::registry().with(logs::layer(&config.log, config.log_format));
        match &tracers {
            Some(tracers) => subscriber.with(traces::layer(tracers)).try_init()?,
            // No layer wants a span, so none is ever made.
            None => subscriber.try_init()?,
        }

        let registry = prometheus::Registry::new();
        let scraped = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false);
        let mut meters = SdkMeterProvider::builder()
            .with_resource(resource)
            .with_reader(scraped.build()?);
        if let Some(pushed) = exporters.metrics {
            meters = meters.with_periodic_exporter(pushed);
        }
        let meters = meters.build();
        opentelemetry::global::set_meter_provider(meters.clone());
        Ok(Self {
            registry,
            meters,
            tracers,
        })
    }

    /// Sends what has not been exported yet, or gives up on it.
    pub async fn flush(self) {
        let Self {
            meters, tracers, ..
        } = self;
        let metrics = spawn_blocking(move || meters.shutdown());
        let spans = spawn_blocking(move || tracers.map(|tracers| tracers.shutdown()));
        if timeout(FLUSH, async { tokio::join!(metrics, spans) })
            .await
            .is_err()
        {
            tracing::warn!("stopping without the collector's answer");
        }
    }
}

/// The standard variables win over what is said here.
fn resource(service_name: String) -> Resource {
    Resource::builder_empty()
        .with_service_name(service_name)
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        // Without it, the replicas' counters would be taken for one.
        .with_attribute(KeyValue::new(
            "service.instance.id",
            uuid::Uuid::new_v4().to_string(),
        ))
        .with_detectors(&[
            Box::new(TelemetryResourceDetector),
            Box::new(EnvResourceDetector::new()),
        ])
        .with_attributes(
            variable("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name)),
        )
        .build()
}
