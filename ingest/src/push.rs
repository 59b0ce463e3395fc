//! Push delivery (RFC 8935).

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::{Path, State},
    http::{StatusCode, header, request::Parts},
    response::Response,
};
use rescind_schemas::Via;
use rescind_trust::Transmitter;

use crate::{Ingest, problem::Problem};

/// Push a Security Event Token
#[utoipa::path(
    post, path = "/v1/events/{transmitter}", tag = "ingest",
    params(("transmitter" = String, Path, description = "Its name in the configuration")),
    request_body(content = String, content_type = "application/secevent+jwt"),
    responses(
        (status = 202, description = "It is in the journal"),
        (status = 400, description = "It is refused, with RFC 8935's `err` and `description`"),
        (status = 404, description = "There is no such transmitter"),
        (status = 413, description = "It is larger than 256 KiB"),
        (status = 503, description = "Send it again after `Retry-After`"),
    ),
)]
pub(crate) async fn push(
    State(ingest): State<Arc<Ingest>>,
    Path(name): Path<String>,
    request: Parts,
    body: Bytes,
) -> Result<StatusCode, Response> {
    let transmitter = ingest.transmitter(&name).map_err(Problem::for_push)?;
    let accepted = accept(&ingest, transmitter, &request, &body).await;
    ingest
        .counted(&transmitter.source(), accepted)
        .map_err(Problem::for_push)?;
    Ok(StatusCode::ACCEPTED)
}

async fn accept(
    ingest: &Ingest,
    transmitter: &Transmitter,
    request: &Parts,
    body: &[u8],
) -> Result<(), Problem> {
    transmitter
        .authenticate_push(request, body)
        .map_err(|error| Problem::Unauthenticated(error.as_str()))?;
    if transmitter.config.strict && !is_labelled_as_set(request) {
        return Err(Problem::malformed(
            "its Content-Type is not application/secevent+jwt",
        ));
    }
    let message = ingest.admit_set(transmitter, body, Via::Http).await?;
    ingest.append(vec![message]).await
}

fn is_labelled_as_set(request: &Parts) -> bool {
    let media_type = request
        .headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    media_type.is_some_and(|media_type| {
        media_type
            .trim()
            .eq_ignore_ascii_case("application/secevent+jwt")
    })
}
