//! Log lines on standard error, each with the ids of the trace that it belongs to.

use std::{
    fmt,
    io::{self, IsTerminal},
};

use opentelemetry::{Context, trace::TraceContextExt};
use serde::Deserialize;
use tracing::{Event, Level, Metadata, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer, Registry,
    filter::{FilterExt, Targets, filter_fn},
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
};

/// A level, or a list such as `warn,rescind_processor=debug`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Levels(Targets);

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Text,
    Json,
}

struct WithTrace<F> {
    format: Format,
    line: F,
}

pub fn layer(levels: &Levels, format: Option<Format>) -> impl Layer<Registry> + use<> {
    let on_terminal = io::stderr().is_terminal();
    let format = format.unwrap_or(if on_terminal {
        Format::Text
    } else {
        Format::Json
    });
    let logs = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(on_terminal);
    let line = tracing_subscriber::fmt::format().with_ansi(on_terminal);
    let logs = match format {
        Format::Text => logs
            .event_format(WithTrace {
                format,
                line: line.with_target(false),
            })
            .boxed(),
        Format::Json => logs
            .json()
            .event_format(WithTrace {
                format,
                line: line.json().flatten_event(true),
            })
            .boxed(),
    };
    logs.with_filter(
        levels
            .0
            .clone()
            .and(filter_fn(may_be_logged).with_max_level_hint(LevelFilter::TRACE)),
    )
}

/// Below `info`, libraries log what crosses the wire, and credentials are among it.
fn may_be_logged(what: &Metadata<'_>) -> bool {
    !what.is_span() && (what.target().starts_with("rescind") || *what.level() <= Level::INFO)
}

impl Default for Levels {
    fn default() -> Self {
        // While a node is down, Redis's cluster client writes hundreds of lines a second. The blocklist writes one.
        let quiet = [
            ("redis::cluster_handling", LevelFilter::OFF),
            ("opentelemetry", LevelFilter::WARN),
        ];
        Self(Targets::new().with_default(Level::INFO).with_targets(quiet))
    }
}

/// The library's own parser takes a misspelled level for a module's name, and then logs nothing.
impl TryFrom<String> for Levels {
    type Error = UnknownLevel;

    fn try_from(text: String) -> Result<Self, UnknownLevel> {
        let mut targets = Self::default().0;
        for part in text.split(',') {
            targets = match part.split_once('=') {
                Some((module, name)) => targets.with_target(module.trim(), level(name)?),
                None => targets.with_default(level(part)?),
            };
        }
        Ok(Self(targets))
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "expected off, error, warn, info, debug or trace, or a list such as warn,rescind_gate=debug"
)]
pub struct UnknownLevel;

fn level(name: &str) -> Result<LevelFilter, UnknownLevel> {
    match name.trim() {
        // The library takes it for `error`.
        "" => Err(UnknownLevel),
        name => name.parse().map_err(|_| UnknownLevel),
    }
}

impl<N: for<'a> FormatFields<'a> + 'static, F: FormatEvent<Registry, N>> FormatEvent<Registry, N>
    for WithTrace<F>
{
    fn format_event(
        &self,
        spans: &FmtContext<'_, Registry, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let ids = Context::map_current(|context| context.span().span_context().clone());
        if !ids.is_valid() {
            return self.line.format_event(spans, out, event);
        }
        let mut line = String::new();
        self.line
            .format_event(spans, Writer::new(&mut line), event)?;
        let (line, trace, span) = (line.trim_end(), ids.trace_id(), ids.span_id());
        match (self.format, line.strip_suffix('}')) {
            (Format::Json, Some(members)) => writeln!(
                out,
                r#"{members},"trace_id":"{trace}","span_id":"{span}"}}"#
            ),
            _ => writeln!(out, "{line} trace_id={trace} span_id={span}"),
        }
    }
}
