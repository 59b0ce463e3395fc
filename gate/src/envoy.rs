//! Envoy's `ext_authz` over gRPC: the answer of `/v1/check`, in Envoy's messages.

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, header};
use envoy_types::pb::{
    envoy::{
        config::core::v3::{
            HeaderValue, HeaderValueOption, header_value_option::HeaderAppendAction,
        },
        service::auth::v3::{
            CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse,
            attribute_context::HttpRequest,
            authorization_server::{Authorization, AuthorizationServer},
            check_response::HttpResponse,
        },
        r#type::v3::HttpStatus,
    },
    google::rpc,
};
use tonic::{Code, Request, Response, Status};

use crate::{Gate, answer::is_forged, bearer, gate::MAX_BODY};

pub(crate) const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";

pub(crate) struct ExtAuthz(Arc<Gate>);

pub(crate) fn service(gate: Arc<Gate>) -> AuthorizationServer<ExtAuthz> {
    AuthorizationServer::new(ExtAuthz(gate)).max_decoding_message_size(MAX_BODY)
}

#[tonic::async_trait]
impl Authorization for ExtAuthz {
    /// Every refusal is an answer, never an error, which Envoy's `failure_mode_allow` would turn into a permit.
    async fn check(
        &self,
        request: Request<CheckRequest>,
    ) -> Result<Response<CheckResponse>, Status> {
        let gate = &self.0;
        let attributes = request.into_inner().attributes;
        let request = attributes
            .and_then(|attributes| attributes.request?.http)
            .unwrap_or_default();
        let mut routes = Vec::new();
        if gate.policy.has_routes() {
            if request.path.is_empty() {
                return Ok(deny(StatusCode::BAD_REQUEST, &HeaderMap::new()).into());
            }
            routes = gate.policy.routes_for(Some(&request.method), &request.path);
        }
        let credentials = headers_of(&request)
            .filter(|(name, _)| *name == "authorization")
            .map(|(_, value)| value);
        let bearer = bearer::presented(credentials);
        let (status, headers) = gate.guard(bearer, &routes).await;
        let response = if status.is_success() {
            allow(&request, headers)
        } else {
            deny(status, &headers)
        };
        Ok(response.into())
    }
}

/// They are in one of two places, by the filter's `encode_raw_headers`.
fn headers_of(request: &HttpRequest) -> impl Iterator<Item = (&str, &[u8])> {
    let raw = request.header_map.iter().flat_map(|map| &map.headers);
    let joined = request
        .headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes()));
    joined.chain(raw.map(|header| (header.key.as_str(), header.raw_value.as_slice())))
}

fn allow(request: &HttpRequest, mut headers: HeaderMap) -> CheckResponse {
    // It is about our answer, and these go on the request.
    headers.remove(header::CACHE_CONTROL);
    let forged = headers_of(request)
        .map(|(name, _)| name)
        .filter(|name| is_forged(name, &headers));
    let headers_to_remove = forged.map(String::from).collect();
    let response = OkHttpResponse {
        headers: overwriting(&headers),
        headers_to_remove,
        ..Default::default()
    };
    respond(Code::Ok, HttpResponse::OkResponse(response))
}

fn deny(status: StatusCode, headers: &HeaderMap) -> CheckResponse {
    let code = if status == StatusCode::UNAUTHORIZED {
        Code::Unauthenticated
    } else {
        Code::PermissionDenied
    };
    let status = Some(HttpStatus {
        code: status.as_u16().into(),
    });
    let response = DeniedHttpResponse {
        status,
        headers: overwriting(headers),
        body: String::new(),
    };
    respond(code, HttpResponse::DeniedResponse(response))
}

fn respond(code: Code, response: HttpResponse) -> CheckResponse {
    let status = Some(rpc::Status {
        code: code.into(),
        ..Default::default()
    });
    CheckResponse {
        status,
        http_response: Some(response),
        dynamic_metadata: None,
    }
}

fn overwriting(headers: &HeaderMap) -> Vec<HeaderValueOption> {
    let options = headers.iter().map(|(name, value)| HeaderValueOption {
        header: Some(HeaderValue {
            key: name.as_str().into(),
            value: String::from_utf8_lossy(value.as_bytes()).into(),
            raw_value: Vec::new(),
        }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..Default::default()
    });
    options.collect()
}
