//! Spans: which are recorded, and where a trace begins.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use axum::{
    Router,
    extract::{MatchedPath, Request},
    middleware::{Next, from_fn},
    response::Response,
};
use opentelemetry::{propagation::TextMapPropagator, trace::TracerProvider};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{Sampler, SdkTracerProvider},
};
use tracing::{Instrument, Subscriber, field::Empty, level_filters::LevelFilter};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{Layer, filter::filter_fn, registry::LookupSpan};

static TRACING: AtomicBool = AtomicBool::new(false);

pub fn provider(
    exporter: SpanExporter,
    sampler: Option<Sampler>,
    resource: Resource,
) -> SdkTracerProvider {
    let builder = SdkTracerProvider::builder()
        .with_batch_exporter(exporter)
        .with_resource(resource);
    match sampler {
        Some(sampler) => builder.with_sampler(sampler).build(),
        None => builder.build(),
    }
}

/// Takes only our own spans, since a library's may hold what crosses the wire.
pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(
    provider: &SdkTracerProvider,
) -> impl Layer<S> + use<S> {
    TRACING.store(true, Relaxed);
    let ours = filter_fn(|what| {
        what.is_span() && what.target().starts_with("rescind") && *what.level() <= LevelFilter::INFO
    });
    tracing_opentelemetry::layer()
        .with_tracer(provider.tracer("rescind"))
        .with_location(false)
        .with_target(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_filter(ours.with_max_level_hint(LevelFilter::INFO))
}

/// Gives each request a span, if spans are exported.
pub fn traced(router: Router) -> Router {
    if TRACING.load(Relaxed) {
        router.route_layer(from_fn(serve))
    } else {
        router
    }
}

/// Records the route and not the path, which is the sender's own text.
async fn serve(route: MatchedPath, request: Request, next: Next) -> Response {
    let (method, route) = (request.method().as_str(), route.as_str());
    let method = if ["GET", "POST", "PUT", "PATCH", "DELETE"].contains(&method) {
        method
    } else {
        "_OTHER"
    };
    let span = tracing::info_span!(
        "request",
        otel.name = format!("{method} {route}"),
        otel.kind = "server",
        otel.status_code = Empty,
        http.request.method = method,
        http.route = route,
        http.response.status_code = Empty,
    );
    if let Some(parent) = request
        .headers()
        .get("traceparent")
        .and_then(|value| value.to_str().ok())
    {
        let headers = HashMap::from([("traceparent".to_owned(), parent.to_owned())]);
        let _ = span.set_parent(TraceContextPropagator::new().extract(&headers));
    }
    let response = next.run(request).instrument(span.clone()).await;
    span.record(
        "http.response.status_code",
        i64::from(response.status().as_u16()),
    );
    if response.status().is_server_error() {
        span.record("otel.status_code", "error");
    }
    response
}
