//! Ingest's state, its routes, and the append that every acknowledgement waits for.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::{Router, extract::DefaultBodyLimit, routing::post};
use opentelemetry::{KeyValue, global, metrics::Counter};
use rescind_journal::{Draft, Journal};
use rescind_schemas::{Millis, Received, Source};
use rescind_trust::{Directory, Transmitter, Verify};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::{
    global_revocation, logout, orders,
    problem::Problem,
    push, revocation, signals,
    streams::{Streams, subjects},
};

pub const MAX_BODY: usize = 256 << 10;
/// An undo counts on every acknowledged message being in the journal this soon after its arrival.
const MAX_APPEND: Duration = Duration::from_secs(5);

pub struct Ingest {
    pub(crate) directory: Arc<Directory>,
    pub(crate) streams: Arc<Streams>,
    pub(crate) journal: OnceLock<Journal>,
    messages: Counter<u64>,
}

impl Ingest {
    /// Does no I/O. An error starts with the key that is wrong.
    pub fn new(directory: Arc<Directory>) -> Result<Self, String> {
        if let Some(open) = directory
            .transmitters()
            .find(|it| it.config.verify == Verify::Processor && !it.has_credential())
        {
            return Err(format!(
                "transmitters.{}.verify: \"processor\" needs authorization, hmac_secret or certificate_name",
                open.name
            ));
        }
        let meter = global::meter("rescind");
        let messages = meter.u64_counter("rescind.ingest.messages");
        let messages = messages
            .with_description("Messages by source, and `accepted` or why they were not")
            .build();
        // An alert on an increase needs the zero before it.
        for source in directory.sources() {
            for result in ["accepted"].into_iter().chain(Problem::CODES) {
                messages.add(
                    0,
                    &[
                        KeyValue::new("source", source.to_string()),
                        KeyValue::new("result", result),
                    ],
                );
            }
        }
        Ok(Self {
            directory,
            streams: Arc::default(),
            journal: OnceLock::new(),
            messages,
        })
    }

    /// The streams to keep, poll and read while it runs.
    pub fn with_streams(self, streams: Arc<Streams>) -> Result<Self, String> {
        streams.demand_credentials()?;
        Ok(Self { streams, ..self })
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/v1/events/{transmitter}", post(push::push))
            .route("/v1/logout/{transmitter}", post(logout::logout))
            .route(
                "/v1/global-token-revocation/{transmitter}",
                post(global_revocation::revoke),
            )
            .route("/v1/orders", post(orders::order))
            .route("/oauth2/revoke", post(revocation::revoke))
            .route("/v1/signals", post(signals::signal))
            .route(
                "/v1/streams/{transmitter}/subjects/add",
                post(subjects::add_subject),
            )
            .route(
                "/v1/streams/{transmitter}/subjects/remove",
                post(subjects::remove_subject),
            )
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .with_state(self)
    }

    /// Until this is called, every message gets 503.
    pub async fn run(self: Arc<Self>, journal: Journal, shutdown: CancellationToken) {
        self.streams
            .run(&self, self.journal.get_or_init(|| journal), &shutdown)
            .await;
        shutdown.cancelled().await;
    }

    pub(crate) fn transmitter(&self, name: &str) -> Result<&Arc<Transmitter>, Problem> {
        self.directory
            .transmitter(name)
            .ok_or(Problem::UnknownTransmitter)
    }

    /// Returns once one sender's messages are durable, and only then may they be acknowledged.
    pub(crate) async fn append(&self, messages: Vec<Received>) -> Result<(), Problem> {
        let Some(first) = messages.first() else {
            return Ok(());
        };
        let journal = self
            .journal
            .get()
            .ok_or(Problem::Unavailable("the journal is not open yet"))?;
        let span = tracing::info_span!("ingest", source = %first.source, id = %first.id);
        let scope = self
            .directory
            .sender(&first.source)
            .map(|sender| &sender.scope);
        let mut drafts = Vec::with_capacity(messages.len());
        let mut earliest = first.logged_at();
        for mut message in messages {
            message.scope = scope.cloned();
            earliest = earliest.min(message.logged_at());
            drafts.push(span.in_scope(|| Draft::received(&message)));
        }
        journal
            .append(drafts)
            .instrument(span)
            .await
            .map_err(|error| {
                tracing::debug!(%error, "cannot append");
                Problem::Unavailable("the journal is unavailable")
            })?;
        if Millis::now().since(earliest) > MAX_APPEND {
            return Err(Problem::Unavailable("the journal is slow"));
        }
        Ok(())
    }

    /// Counts what became of a known sender's message, and passes the result on.
    pub(crate) fn counted<T>(
        &self,
        source: &Source,
        result: Result<T, Problem>,
    ) -> Result<T, Problem> {
        let name = result.as_ref().map_or_else(Problem::code, |_| "accepted");
        if let Err(problem) = &result {
            problem.log(source);
        }
        self.messages.add(
            1,
            &[
                KeyValue::new("source", source.to_string()),
                KeyValue::new("result", name),
            ],
        );
        result
    }
}
