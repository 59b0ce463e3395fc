//! `/v1/check`: for nginx's `auth_request`, Traefik's and Caddy's forward auth, and Envoy's `ext_authz` over HTTP.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderName, HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};

use crate::{Gate, Route, answer::is_forged, bearer};

/// Envoy takes the headers that this lists out of the request.
const HEADERS_TO_REMOVE: HeaderName = HeaderName::from_static("x-envoy-auth-headers-to-remove");

/// Decide on a request
///
/// It takes any method. The guarded path follows `/v1/check`, or else is in `X-Forwarded-Uri`.
#[utoipa::path(
    get, path = "/v1/check", tag = "gate",
    params(
        ("Authorization" = Option<String>, Header, description = "`Bearer` and the access token"),
        ("X-Forwarded-Uri" = Option<String>, Header, description = "The guarded path, if none follows `/v1/check`"),
        ("X-Forwarded-Method" = Option<String>, Header, description = "Its method"),
    ),
    responses(
        (status = 200, description = "Permit", headers(
            ("Rescind-Subject" = String, description = "The token's user, percent-encoded"),
            ("Rescind-Issuer" = String, description = "The issuer's name in the configuration"),
            ("Rescind-Risk" = String, description = "`medium` or `high`"),
            ("Rescind-Failed-Open" = String, description = "The blocklist was unavailable"),
            ("Authorization" = String, description = "For the upstream, where opaque tokens are configured"),
        )),
        (status = 400, description = "Routes are configured, and no path is given"),
        (status = 401, description = "Get a new token, or step up",
            headers(("Rescind-Reason" = String), ("WWW-Authenticate" = String),
                ("Rescind-Prompt" = String, description = "`login`, if only a real login will do"))),
        (status = 403, description = "The route forbids it", headers(("Rescind-Reason" = String))),
        (status = 503, description = "The gate cannot tell",
            headers(("Rescind-Reason" = String), ("Retry-After" = String))),
    ),
)]
pub(crate) async fn check(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    let Some(routes) = routes(&gate, &request) else {
        let why = format!(
            "routes are configured, so the path must follow /v1/check or be in {}\n",
            gate.path_header
        );
        return (StatusCode::BAD_REQUEST, why).into_response();
    };
    let credentials = request
        .headers
        .get_all(header::AUTHORIZATION)
        .iter()
        .map(HeaderValue::as_bytes);
    let (status, mut headers) = gate.guard(bearer::presented(credentials), &routes).await;
    let forged: Vec<_> = request
        .headers
        .keys()
        .map(HeaderName::as_str)
        .filter(|name| is_forged(name, &headers))
        .collect();
    if !forged.is_empty()
        && status.is_success()
        && let Ok(names) = HeaderValue::try_from(forged.join(","))
    {
        headers.insert(HEADERS_TO_REMOVE, names);
    }
    (status, headers).into_response()
}

/// `None` if the path is needed and not given.
fn routes<'a>(gate: &'a Gate, request: &Parts) -> Option<Vec<Option<&'a Route>>> {
    if !gate.policy.has_routes() {
        return Some(Vec::new());
    }
    // A gateway that appends the path also keeps the method, and may pass on any header that the client sent.
    if let Some(path) = request.uri.path().strip_prefix("/v1/check")
        && !path.is_empty()
    {
        return Some(gate.policy.routes_for(Some(request.method.as_str()), path));
    }
    let method = forwarded_method(gate, request);
    let mut routes = Vec::new();
    for target in request.headers.get_all(&gate.path_header) {
        if !target.is_empty() {
            let target = String::from_utf8_lossy(target.as_bytes());
            routes.extend(gate.policy.routes_for(method, &target));
        }
    }
    (!routes.is_empty()).then_some(routes)
}

/// Of two, one may be the client's own, so the method then counts as unknown.
fn forwarded_method<'a>(gate: &Gate, request: &'a Parts) -> Option<&'a str> {
    let mut methods = request.headers.get_all(&gate.method_header).iter();
    let first = methods.next()?;
    if methods.next().is_some() {
        return None;
    }
    first.to_str().ok()
}
