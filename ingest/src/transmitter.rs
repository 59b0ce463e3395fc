//! What a downstream receiver needs in order to verify the SETs that Rescind forwards.

use std::sync::Arc;

use axum::{Json, Router, extract::State, routing::get};
use serde_json::{Value, json};

pub(crate) struct Documents {
    configuration: Value,
    keys: Value,
}

/// `iss` is this listener's public URL, and `keys` are public JWKs.
pub fn transmitter_routes(iss: &str, keys: &[Value]) -> Router {
    let configuration = json!({
        "spec_version": "1_0",
        "issuer": iss,
        "jwks_uri": format!("{}/v1/keys", iss.trim_end_matches('/')),
        "delivery_methods_supported": ["urn:ietf:rfc:8935"],
    });
    Router::new()
        .route("/.well-known/ssf-configuration", get(self::configuration))
        // SSF puts the path of an `iss` after the well-known name.
        .route(
            "/.well-known/ssf-configuration/{*path}",
            get(self::configuration),
        )
        .route("/v1/keys", get(self::keys))
        .with_state(Arc::new(Documents {
            configuration,
            keys: json!({"keys": keys}),
        }))
}

/// Describe Rescind as a transmitter
#[utoipa::path(
    get, path = "/.well-known/ssf-configuration", tag = "ingest", operation_id = "ssf_configuration",
    responses(
        (status = 200, description = "SSF's transmitter metadata"),
        (status = 404, description = "No action forwards events"),
    ),
)]
pub(crate) async fn configuration(State(documents): State<Arc<Documents>>) -> Json<Value> {
    Json(documents.configuration.clone())
}

/// List the keys that sign forwarded events
#[utoipa::path(
    get, path = "/v1/keys", tag = "ingest",
    responses(
        (status = 200, description = "A JWK set"),
        (status = 404, description = "No action forwards events"),
    ),
)]
pub(crate) async fn keys(State(documents): State<Arc<Documents>>) -> Json<Value> {
    Json(documents.keys.clone())
}
