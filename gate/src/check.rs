//! `/v1/check`: for nginx's `auth_request`, Traefik's and Caddy's forward auth, and Envoy's `ext_authz` over HTTP.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};

use crate::{Gate, Route, answer::answer};

pub(crate) async fn check(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    let Some(routes) = routes(&gate, &request) else {
        let why = format!("routes are configured, so the path must follow /v1/check or be in {}\n", gate.path_header);
        return (StatusCode::BAD_REQUEST, why).into_response();
    };
    let mut credentials = request.headers.get_all(header::AUTHORIZATION).iter();
    let bearer = match (credentials.next(), credentials.next()) {
        // The upstream might read the one that we did not check.
        (Some(_), Some(_)) => Some("?"),
        (only, _) => only.and_then(|value| bearer(value.to_str().unwrap_or("Bearer ?"))),
    };
    let (verdict, bearer) = gate.check(bearer, &routes).await;
    answer(&verdict, bearer.as_ref().map(|bearer| &bearer.token)).into_response()
}

/// The token in an `Authorization` header's value.
pub(crate) fn bearer(credentials: &str) -> Option<&str> {
    let (scheme, token) = credentials.split_once(' ')?;
    Some(token.trim()).filter(|token| scheme.eq_ignore_ascii_case("bearer") && !token.is_empty())
}

/// `None` if the path is needed and not given.
fn routes<'a>(gate: &'a Gate, request: &Parts) -> Option<Vec<Option<&'a Route>>> {
    if !gate.policy.has_routes() {
        return Some(Vec::new());
    }
    // A gateway that appends the path also keeps the method, and may pass on any header that the client sent.
    if let Some(path) = request.uri.path().strip_prefix("/v1/check").filter(|path| !path.is_empty()) {
        return Some(gate.policy.routes_for(Some(request.method.as_str()), path));
    }
    let mut methods = request.headers.get_all(&gate.method_header).iter();
    let method = methods.next().filter(|_| methods.next().is_none()).and_then(|method| method.to_str().ok());
    let targets = request.headers.get_all(&gate.path_header).iter().filter(|target| !target.is_empty());
    let routes = targets.flat_map(|target| gate.policy.routes_for(method, &String::from_utf8_lossy(target.as_bytes())));
    Some(routes.collect::<Vec<_>>()).filter(|routes| !routes.is_empty())
}
