//! Logs and metrics.

use std::io::{self, IsTerminal};

use serde::Deserialize;
use tracing_subscriber::{
    EnvFilter, Layer,
    filter::{FilterExt, filter_fn},
    fmt,
    layer::SubscriberExt,
    util::SubscriberInitExt,
};

use crate::config::ConfigError;

/// The section `[telemetry]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// A level, or a filter such as `warn,rescind_processor=debug`.
    log: Option<String>,
    /// By default, text on a terminal and JSON elsewhere.
    log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum LogFormat {
    Text,
    Json,
}

/// Installs the process's logger and meter. It must come before anything makes a metric.
pub fn start(config: &Config) -> anyhow::Result<prometheus::Registry> {
    let filter = EnvFilter::try_new(config.log.as_deref().unwrap_or("info"));
    let filter = filter.map_err(|error| ConfigError(format!("telemetry.log: {error}")))?;
    let on_terminal = io::stderr().is_terminal();
    let logs = fmt::layer().with_writer(io::stderr).with_ansi(on_terminal);
    let logs = match config.log_format.unwrap_or(if on_terminal { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Text => logs.with_target(false).boxed(),
        LogFormat::Json => logs.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(logs.with_filter(filter.and(filter_fn(|it| it.is_event())))).try_init()?;

    let registry = prometheus::Registry::new();
    let exporter =
        opentelemetry_prometheus::exporter().with_registry(registry.clone()).scope_info_enabled(false).build()?;
    let meters = opentelemetry_sdk::metrics::SdkMeterProvider::builder().with_reader(exporter).build();
    opentelemetry::global::set_meter_provider(meters);
    Ok(registry)
}
