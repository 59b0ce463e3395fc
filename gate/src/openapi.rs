use crate::{authzen, check, introspection};

/// The gate's part of the OpenAPI document.
#[derive(utoipa::OpenApi)]
#[openapi(paths(
    check::check,
    introspection::introspect,
    authzen::evaluation,
    authzen::evaluations,
    authzen::metadata
))]
pub struct Api;
