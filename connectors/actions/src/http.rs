//! Calling a destination over HTTP, and telling a passing failure from a lasting one.

use reqwest::{
    Method, StatusCode, Url,
    header::{AUTHORIZATION, HeaderMap, HeaderValue},
};
use rescind_schemas::{Finding, Millis, Secret, setup::Mistake};
use rescind_trust::{Answer, Credential, FetchError, Outbound};
use serde_json::Value;

use crate::{CredentialConfig, Fault, credential::login_fault, destination::MAX_ATTEMPT};

/// RFC 8935's. Nothing else of an answer is repeated, since it may echo the request.
const SET_ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_key",
    "invalid_issuer",
    "invalid_audience",
    "authentication_failed",
    "access_denied",
];

/// A server that a destination calls, with our credential for it.
pub struct Endpoint {
    outbound: Outbound,
    /// Of every URL that is called.
    origin: Url,
    credential: Option<Credential>,
    /// Statuses besides 2xx that count as delivered.
    pub(crate) accepted: Vec<u16>,
}

/// One request.
pub struct Call {
    /// Such as POST.
    pub method: Method,
    /// Its path may be a secret.
    pub url: Url,
    /// Without `Authorization`, which the endpoint adds.
    pub headers: HeaderMap,
    /// Perhaps empty.
    pub body: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
enum Refused {
    #[error("the answer is {0}")]
    Status(StatusCode),
    #[error("the answer is {0}: {1}")]
    SetError(StatusCode, &'static str),
}

impl Endpoint {
    /// For the server of `url`. It demands the credential's secret, and does no I/O.
    pub fn new(
        url: &Url,
        credential: &CredentialConfig,
        outbound: &Outbound,
    ) -> Result<Self, Mistake> {
        Ok(Self {
            outbound: outbound.clone(),
            origin: outbound.configured("url", &url.origin().ascii_serialization())?,
            credential: credential.open(outbound)?,
            accepted: Vec::new(),
        })
    }

    /// One attempt, and the answer if that has a status that counts as success.
    pub async fn call(&self, call: &Call) -> Result<Answer, Fault> {
        let header = self.authorization().await?;
        let mut answer = self.send(call, header.as_ref()).await?;
        // A token can be revoked before it expires.
        if answer.status == StatusCode::UNAUTHORIZED
            && let (Some(credential), Some(refused)) = (&self.credential, &header)
            && credential.renew(refused).await
        {
            let header = self.authorization().await?;
            answer = self.send(call, header.as_ref()).await?;
        }
        self.judge(&answer)?;
        Ok(answer)
    }

    /// Whether we can log in. The server itself is left alone, since no call to it is known to be harmless.
    pub async fn probe(&self) -> Result<(), Fault> {
        self.authorization().await.map(drop)
    }

    /// Whether a connection can be made. It sends `OPTIONS /` without a credential, and takes any answer.
    pub async fn inspect(&self) -> Option<Finding> {
        let request = self.outbound.request(Method::OPTIONS, &self.origin).ok()?;
        // Longer than a connection may take, so that a failure to connect is told apart.
        let error = self
            .outbound
            .send(request.timeout(MAX_ATTEMPT))
            .await
            .err()?;
        Some(match error.remedy() {
            Some(remedy) => Finding::fault(error.to_string(), remedy),
            None => Finding::warning(
                error.to_string(),
                "check that it is up, unless it drops every OPTIONS",
            ),
        })
    }

    async fn authorization(&self) -> Result<Option<Secret>, Fault> {
        match &self.credential {
            Some(credential) => credential.header().await.map(Some).map_err(login_fault),
            None => Ok(None),
        }
    }

    async fn send(&self, call: &Call, authorization: Option<&Secret>) -> Result<Answer, Fault> {
        let unreachable = |error: FetchError| {
            let remedy = error.remedy();
            // A webhook's path may be its secret.
            Fault::passing(error.without_path(&call.url)).with_remedy(remedy)
        };
        let mut headers = call.headers.clone();
        if let Some(secret) = authorization {
            let mut value = HeaderValue::from_str(secret.expose()).map_err(Fault::lasting)?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        let request = self.outbound.request(call.method.clone(), &call.url);
        let request = request
            .map_err(unreachable)?
            .headers(headers)
            .body(call.body.clone())
            .timeout(MAX_ATTEMPT);
        self.outbound.send(request).await.map_err(unreachable)
    }

    fn judge(&self, answer: &Answer) -> Result<(), Fault> {
        let status = answer.status;
        if status.is_success() || self.accepted.contains(&status.as_u16()) {
            return Ok(());
        }
        if matches!(status.as_u16(), 408 | 425 | 429 | 500..) {
            let pause = answer.retry_after(Millis::now()).unwrap_or_default();
            return Err(Fault::busy(Refused::Status(status), pause));
        }
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let refused = match SET_ERRORS.into_iter().find(|code| body["err"] == *code) {
            Some(code) => Refused::SetError(status, code),
            None => Refused::Status(status),
        };
        let remedy = match status.as_u16() {
            300..=399 => {
                Some("set the action's url to where it redirects, unless that is a login page")
            }
            401 | 403 => Some(
                "check the action's authorization, or its client and token_parameters, and its rights at the destination",
            ),
            404 => {
                Some("check the action's url; if this means an unknown user, set accept = [404]")
            }
            _ => None,
        };
        Err(Fault::lasting(refused).with_remedy(remedy))
    }
}
