//! The OpenAPI document of every HTTP route, put together from each role's part.

use axum::Json;
use utoipa::{OpenApi, openapi};

use super::admin;

#[derive(OpenApi)]
#[openapi(
    info(title = "Rescind", description = "Each tag is a listener, and names its section of the configuration."),
    tags(
        (name = "ingest", description = "Ways in. By default on 127.0.0.1:8080"),
        (name = "gate", description = "Ways to ask. By default on 127.0.0.1:8081"),
        (name = "admin", description = "Health and operation. By default on 127.0.0.1:8082"),
    ),
)]
struct Frame;

/// This document
#[utoipa::path(
    get, path = "/openapi.json", tag = "admin", operation_id = "openapi",
    responses((status = 200, body = Object, description = "The routes of all three listeners")),
)]
pub async fn serve() -> Json<openapi::OpenApi> {
    Json(document())
}

fn document() -> openapi::OpenApi {
    let parts = [
        rescind_ingest::Api::openapi(),
        rescind_gate::Api::openapi(),
        admin::Api::openapi(),
    ];
    parts
        .into_iter()
        .fold(Frame::openapi(), openapi::OpenApi::merge_from)
}

#[cfg(test)]
mod tests {
    use std::{env, fs};

    use super::*;

    #[test]
    fn the_published_document_is_up_to_date() {
        let (path, generated) = (
            "docs/openapi.json",
            document().to_pretty_json().unwrap() + "\n",
        );
        if env::var_os("UPDATE_GENERATED").is_some() {
            fs::write(path, &generated).unwrap();
        }
        let stored = fs::read_to_string(path)
            .unwrap_or_default()
            .replace("\r\n", "\n");
        assert!(
            stored == generated,
            "{path} is out of date: run the tests with UPDATE_GENERATED=1"
        );
    }
}
