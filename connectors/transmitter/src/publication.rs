//! What a receiver needs in order to verify the SETs that Rescind forwards.

use std::sync::Arc;

use axum::{Json, Router, extract::State, routing::get};
use rescind_schemas::setup::{Mistake, required};
use serde_json::{Value, json};

use crate::{SsfConfig, config::BrokenRule};

/// The name and the public keys of every `ssf` action.
#[derive(Default)]
pub struct Publication {
    /// The public URL of the ingest listener. `None` until an action is added.
    iss: Option<String>,
    keys: Vec<Value>,
}

/// This crate's part of the OpenAPI document.
#[derive(utoipa::OpenApi)]
#[openapi(paths(configuration, keys))]
pub struct Api;

struct Documents {
    configuration: Value,
    keys: Value,
}

impl Publication {
    /// Publishes the keys of one more action.
    pub fn add(&mut self, config: &SsfConfig) -> Result<(), Mistake> {
        let iss = required("iss", &config.iss)?;
        if self.iss.get_or_insert_with(|| iss.clone()) != iss {
            return Err(Mistake::new("iss", BrokenRule::SecondIss));
        }
        let added = config.keys_to_publish()?;
        self.keys
            .retain(|key| added.iter().all(|new| new["kid"] != key["kid"]));
        self.keys.extend(added);
        Ok(())
    }

    /// Its part of the ingest listener, which is empty if no action forwards events.
    pub fn router(&self) -> Router {
        let Some(iss) = &self.iss else {
            return Router::new();
        };
        let documents = Documents {
            configuration: json!({
                "spec_version": "1_0",
                "issuer": iss,
                "jwks_uri": format!("{}/v1/keys", iss.trim_end_matches('/')),
                "delivery_methods_supported": ["urn:ietf:rfc:8935"],
            }),
            keys: json!({"keys": self.keys}),
        };
        Router::new()
            .route("/.well-known/ssf-configuration", get(configuration))
            // SSF puts the path of an `iss` after the well-known name.
            .route("/.well-known/ssf-configuration/{*path}", get(configuration))
            .route("/v1/keys", get(keys))
            .with_state(Arc::new(documents))
    }
}

/// Describe Rescind as a transmitter
#[utoipa::path(
    get, path = "/.well-known/ssf-configuration", tag = "ingest", operation_id = "ssf_configuration",
    responses(
        (status = 200, description = "SSF's transmitter metadata"),
        (status = 404, description = "No action forwards events"),
    ),
)]
async fn configuration(State(documents): State<Arc<Documents>>) -> Json<Value> {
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
async fn keys(State(documents): State<Arc<Documents>>) -> Json<Value> {
    Json(documents.keys.clone())
}
