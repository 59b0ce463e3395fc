use crate::{
    global_revocation, logout, orders, push, revocation, signals, streams::subjects, transmitter,
};

/// Ingest's part of the OpenAPI document.
#[derive(utoipa::OpenApi)]
#[openapi(paths(
    push::push,
    logout::logout,
    global_revocation::revoke,
    revocation::revoke,
    signals::signal,
    orders::order,
    subjects::add_subject,
    subjects::remove_subject,
    transmitter::configuration,
    transmitter::keys
))]
pub struct Api;
