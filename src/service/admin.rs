//! The admin listener: health, readiness, metrics and `/v1/sync`.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::future::join_all;
use rescind_gate::{Gate, Watch};
use rescind_journal::Journal;
use rescind_projector::Projector;
use rescind_schemas::{Millis, Topic};
use tokio::{
    sync::RwLock,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{lookups, openapi};

const SYNC_DEADLINE: Duration = Duration::from_secs(30);
/// How long `/v1/sync` gives processors to catch up with a raised `max_token_lifetime`.
const LONGER_LIFETIMES: Duration = Duration::from_secs(5);
/// How far ahead of ours a projector's clock may be for `/v1/sync` to hold.
const CLOCK_SKEW: Duration = Duration::from_millis(25);

pub struct Admin {
    pub gate: Option<Arc<Gate>>,
    /// Whether a gate without keys is a reason not to be ready. Beside an ingest it is not, since
    /// revocations must be taken while a provider is down.
    pub needs_keys: bool,
    pub projector: Option<Arc<Projector>>,
    /// What "enforced here" means.
    pub watches: Vec<Arc<Watch>>,
    /// Whether the checkpoints are dated by this process.
    pub shares_clock: bool,
    /// `None` in a process that can serve without the journal.
    pub journal_trouble: Option<RwLock<Option<String>>>,
    pub metrics: prometheus::Registry,
    pub shutdown: CancellationToken,
}

/// The admin listener's part of the OpenAPI document.
#[derive(utoipa::OpenApi)]
#[openapi(paths(
    alive,
    ready,
    metrics,
    sync,
    lookups::tokens,
    lookups::holds,
    openapi::serve
))]
pub struct Api;

impl Admin {
    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/healthz", get(alive))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .route("/v1/sync", post(sync))
            .route("/openapi.json", get(openapi::serve))
            .with_state(self)
    }

    /// What projectors have noted, to follow a statement.
    fn cause(&self) -> String {
        let noted = self.watches.iter().find_map(|watch| watch.problem());
        let problem = noted.or_else(|| self.projector.as_ref()?.problem());
        problem
            .map(|problem| format!(": {problem}"))
            .unwrap_or_default()
    }

    /// Asks the journal for ever whether it is there.
    pub async fn probe(&self, journal: &Journal) {
        let Some(trouble) = &self.journal_trouble else {
            return;
        };
        loop {
            let answer = journal.ends(&[Topic::Received]).await;
            let failure = answer.err().or_else(|| journal.write_failure());
            *trouble.write().await = failure.map(|error| error.to_string());
            sleep(Duration::from_secs(1)).await;
        }
    }
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "admin", responses((status = 200, description = "It is")))]
async fn alive() -> &'static str {
    "ok\n"
}

/// Whether the process should get traffic
#[utoipa::path(
    get, path = "/readyz", tag = "admin",
    responses((status = 200, description = "It should"), (status = 503, description = "Each line is a reason why not")),
)]
async fn ready(State(admin): State<Arc<Admin>>) -> (StatusCode, String) {
    let mut troubles = Vec::from_iter(admin.shutdown.is_cancelled().then(|| "draining".to_owned()));
    if let Some(trouble) = &admin.journal_trouble {
        troubles.extend(trouble.read().await.clone());
    }
    let gate_trouble = admin.gate.as_ref().map(|gate| gate.unready());
    // Beside a gate, a projector's trouble with another blocklist must not take the gate's traffic away.
    let stalled = admin
        .projector
        .as_ref()
        .filter(|_| gate_trouble.is_none())
        .and_then(|projector| projector.stalled());
    troubles.extend(stalled.map(|name| {
        format!(
            "the blocklist `{name}` is not being written{}",
            admin.cause()
        )
    }));
    troubles.extend(gate_trouble.flatten());
    if admin.needs_keys && admin.gate.as_ref().is_some_and(|gate| gate.lacks_keys()) {
        troubles.push("no issuer's keys could be fetched yet; `rescind doctor` tells why".into());
    }
    match troubles.is_empty() {
        true => (StatusCode::OK, "ready\n".into()),
        false => (StatusCode::SERVICE_UNAVAILABLE, troubles.join("\n") + "\n"),
    }
}

/// Metrics
#[utoipa::path(get, path = "/metrics", tag = "admin", responses((status = 200, description = "In Prometheus's text format")))]
async fn metrics(State(admin): State<Arc<Admin>>) -> Response {
    match prometheus::TextEncoder::new().encode_to_string(&admin.metrics.gather()) {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

/// Wait until everything acknowledged before this call is enforced here
#[utoipa::path(
    post, path = "/v1/sync", tag = "admin",
    responses(
        (status = 204, description = "It is enforced"),
        (status = 501, description = "This process enforces nothing"),
        (status = 503, description = "This process is stopping"),
        (status = 504, description = "It is not enforced after 30 s"),
    ),
)]
async fn sync(State(admin): State<Arc<Admin>>) -> Response {
    if admin.watches.is_empty() {
        return (
            StatusCode::NOT_IMPLEMENTED,
            "nothing is enforced in this process: ask a gate\n",
        )
            .into_response();
    }
    let skew = if admin.shares_clock {
        Duration::ZERO
    } else {
        CLOCK_SKEW
    };
    let called = Millis::now() + skew;
    sleep(skew + Duration::from_millis(1)).await;
    if let Some(projector) = &admin.projector {
        projector.nudge();
    }
    let enforced = async {
        join_all(
            admin
                .watches
                .iter()
                .map(|watch| watch.complete_after(called)),
        )
        .await;
        // Until then long-lived tokens get 503, which is no reason to fail.
        let deadline = Instant::now() + LONGER_LIFETIMES;
        while admin
            .gate
            .as_ref()
            .is_some_and(|gate| !gate.has_entries_for_its_lifetimes())
            && Instant::now() < deadline
        {
            sleep(Duration::from_millis(20)).await;
        }
    };
    match admin
        .shutdown
        .run_until_cancelled(timeout(SYNC_DEADLINE, enforced))
        .await
    {
        Some(Ok(())) => StatusCode::NO_CONTENT.into_response(),
        Some(Err(_)) => (
            StatusCode::GATEWAY_TIMEOUT,
            format!("not everything is enforced yet{}\n", admin.cause()),
        )
            .into_response(),
        None => (StatusCode::SERVICE_UNAVAILABLE, "draining\n").into_response(),
    }
}
