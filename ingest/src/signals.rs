//! Signals from security tools.

use std::sync::Arc;

use axum::{
    Json,
    body::Bytes,
    extract::State,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use rescind_schemas::{Body, MessageId, Millis, Received, Signal, Via};
use rescind_trust::{Client, Form, Permission};
use serde_json::json;

use crate::{
    Ingest,
    problem::Problem,
    redaction::{holds_a_token, scrub},
};

/// Report a signal about a user, a workload or an agent
#[utoipa::path(
    post, path = "/v1/signals", tag = "ingest",
    request_body(
        content = Object,
        description = "`identity_id` or `sub_id`; `signal_type`; `source`; optionally `severity` and `payload`",
    ),
    responses(
        (status = 202, description = "It is in the journal, under `id`"),
        (status = 400, description = "It is malformed"),
        (status = 401, description = "The client is not authenticated"),
        (status = 403, description = "The client may not `signal`"),
        (status = 503, description = "Send it again after `Retry-After`"),
    ),
)]
pub(crate) async fn signal(
    State(ingest): State<Arc<Ingest>>,
    request: Parts,
    body: Bytes,
) -> Response {
    let now = Millis::now().seconds();
    let client = match ingest
        .directory
        .authenticate(&request, &Form::default(), Permission::Signal, now)
        .await
    {
        Ok(client) => client,
        Err(denied) => return denied.into_response(),
    };
    let accepted = ingest.counted(&client.source(), accept(&ingest, client, &body).await);
    accepted
        .map(|id| (StatusCode::ACCEPTED, Json(json!({"id": id}))))
        .into_response()
}

async fn accept(ingest: &Ingest, client: &Client, body: &[u8]) -> Result<MessageId, Problem> {
    let message = [admit_signal(client, body, Via::Http)?];
    ingest.append(&message).await?;
    Ok(message[0].id)
}

pub(crate) fn admit_signal(client: &Client, body: &[u8], via: Via) -> Result<Received, Problem> {
    let mut signal = Signal::parse(body).map_err(Problem::malformed)?;
    if signal
        .identity_id
        .iter()
        .chain([&signal.source])
        .any(|text| holds_a_token(text))
    {
        return Err(Problem::malformed(
            "name a token by a `sub_id` of the format `oauth_token`",
        ));
    }
    for value in [&mut signal.sub_id, &mut signal.payload]
        .into_iter()
        .flatten()
    {
        scrub(value, &client.speaks_for);
    }
    Ok(Received::new(
        client.source(),
        via,
        Millis::now(),
        Body::Signal(signal),
    ))
}
