//! The routes by which an application adds a subject to a stream at login, and removes it at
//! logout.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Path, State},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
    routing::post,
};
use rescind_ingest::{MAX_BODY, Problem};
use rescind_schemas::{MAX_DEPTH, Millis, Subject, SubjectError, nests_within, without_bom};
use rescind_trust::{Denied, Form, Parties, Permission};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Stream, StreamError, Streams};

/// The streams' part of the OpenAPI document.
#[derive(utoipa::OpenApi)]
#[openapi(paths(add_subject, remove_subject))]
pub struct Api;

struct Context {
    streams: Arc<Streams>,
    parties: Arc<Parties>,
}

#[derive(Deserialize)]
struct Request {
    #[serde(alias = "sub_id")]
    subject: Value,
    verified: Option<bool>,
}

#[derive(Clone, Copy)]
enum Change {
    Add,
    Remove,
}

/// The routes that add and remove subjects, for the ingest listener.
pub fn subject_routes(streams: Arc<Streams>, parties: Arc<Parties>) -> Router {
    Router::new()
        .route("/v1/streams/{transmitter}/subjects/add", post(add_subject))
        .route(
            "/v1/streams/{transmitter}/subjects/remove",
            post(remove_subject),
        )
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(Arc::new(Context { streams, parties }))
}

/// Have a transmitter send events about a subject
#[utoipa::path(
    post, path = "/v1/streams/{transmitter}/subjects/add", tag = "ingest",
    params(("transmitter" = String, Path, description = "Its name in the configuration")),
    request_body(content = Object, description = "`subject`: a subject identifier; optionally `verified`"),
    responses(
        (status = 204, description = "The transmitter has added it"),
        (status = 400, description = "The subject is missing or malformed"),
        (status = 401, description = "The client is not authenticated"),
        (status = 403, description = "The client may not `subscribe`, or speaks for less than the transmitter"),
        (status = 404, description = "There is no such managed stream"),
        (status = 502, description = "The transmitter refused"),
        (status = 503, description = "Send it again after `Retry-After`"),
    ),
)]
async fn add_subject(
    State(context): State<Arc<Context>>,
    Path(name): Path<String>,
    request: Parts,
    body: Bytes,
) -> Response {
    serve(&context, &name, &request, &body, Change::Add).await
}

/// Have a transmitter stop sending events about a subject
#[utoipa::path(
    post, path = "/v1/streams/{transmitter}/subjects/remove", tag = "ingest",
    params(("transmitter" = String, Path, description = "Its name in the configuration")),
    request_body(content = Object, description = "`subject`: a subject identifier"),
    responses(
        (status = 204, description = "The transmitter has removed it"),
        (status = 400, description = "The subject is missing or malformed"),
        (status = 401, description = "The client is not authenticated"),
        (status = 403, description = "The client may not `subscribe`, or speaks for less than the transmitter"),
        (status = 404, description = "There is no such managed stream"),
        (status = 502, description = "The transmitter refused"),
        (status = 503, description = "Send it again after `Retry-After`"),
    ),
)]
async fn remove_subject(
    State(context): State<Arc<Context>>,
    Path(name): Path<String>,
    request: Parts,
    body: Bytes,
) -> Response {
    serve(&context, &name, &request, &body, Change::Remove).await
}

async fn serve(
    context: &Context,
    name: &str,
    parts: &Parts,
    body: &[u8],
    change: Change,
) -> Response {
    let now = Millis::now().seconds();
    let client = match context
        .parties
        .authenticate(parts, &Form::default(), Permission::Subscribe, now)
        .await
    {
        Ok(client) => client,
        Err(denied) => return denied.into_response(),
    };
    let Some(stream) = context.streams.find_managed(name) else {
        return Problem::UnknownTransmitter.into_response();
    };
    // Removing a subject silences its events for every issuer that the transmitter speaks for.
    let speaks_for_all = stream
        .transmitter
        .speaks_for
        .iter()
        .all(|issuer| client.speaks_for.iter().any(|own| own.name == issuer.name));
    if !speaks_for_all {
        return Denied::Forbidden.into_response();
    }
    let request = match Request::parse(body) {
        Ok(request) => request,
        Err(problem) => return problem.into_response(),
    };
    match request.pass_on(stream, change).await {
        Ok(()) => StatusCode::NO_CONTENT.into_response(),
        Err(error) => {
            tracing::warn!(stream = name, client = client.name, %error, "cannot add or remove a subject");
            failure_response(&error)
        }
    }
}

/// 503 if the same request may succeed later, and else 502.
fn failure_response(error: &StreamError) -> Response {
    let body = |code| Json(json!({"error": code, "error_description": error.to_string()}));
    if error.is_temporary() || matches!(error, StreamError::NoStream) {
        let seconds = error.retry_after().as_secs().max(1);
        let retry = [(header::RETRY_AFTER, seconds.to_string())];
        let body = body("temporarily_unavailable");
        return (StatusCode::SERVICE_UNAVAILABLE, retry, body).into_response();
    }
    (StatusCode::BAD_GATEWAY, body("transmitter_refused")).into_response()
}

impl Request {
    fn parse(body: &[u8]) -> Result<Self, Problem> {
        let request = serde_json::from_slice(without_bom(body))
            .ok()
            .filter(|request: &Self| nests_within(&request.subject, MAX_DEPTH));
        let request = request.ok_or(Problem::malformed(
            "expected a JSON object with a `subject`",
        ))?;
        match Subject::parse(&request.subject) {
            Err(error @ SubjectError::Malformed(_)) => Err(Problem::malformed(error.to_string())),
            // The transmitter may know formats that we do not.
            _ => Ok(request),
        }
    }

    async fn pass_on(&self, stream: &Stream, change: Change) -> Result<(), StreamError> {
        let known = stream
            .enabled
            .borrow()
            .as_ref()
            .map(|current| current.stream_id.clone());
        if let Some(id) = known {
            match self.send(stream, id.as_deref(), change).await {
                // Another replica may have made the stream anew.
                Err(error) if error.status() == Some(404) => {}
                done => return done,
            }
        }
        let current = stream.find().await?;
        self.send(stream, current.stream_id.as_deref(), change)
            .await
    }

    async fn send(
        &self,
        stream: &Stream,
        id: Option<&str>,
        change: Change,
    ) -> Result<(), StreamError> {
        match change {
            Change::Add => stream.add_subject(id, &self.subject, self.verified).await,
            Change::Remove => stream.remove_subject(id, &self.subject).await,
        }
    }
}
