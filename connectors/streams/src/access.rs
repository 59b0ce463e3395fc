//! Our credential at a transmitter: a fixed header, or an access token by the client credentials
//! grant.

use std::time::Duration;

use reqwest::Method;
use rescind_schemas::{Secret, setup::Mistakes};
use rescind_trust::{Discovery, FetchError, Login, Outbound, Transmitter};
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};
use url::Url;

use crate::{StreamConfig, StreamError};

const DEFAULT_SCOPE: &str = "ssf.read ssf.manage";
/// The Interoperability Profile's limit, which also stands in for a missing `expires_in`.
const MAX_LIFETIME: u64 = 3600;

pub(crate) enum Access {
    /// A role that never calls the transmitter is not given the credential.
    Withheld,
    Header(Secret),
    Grant(Box<Grant>),
}

pub(crate) struct Grant {
    login: Login,
    endpoint: Option<Url>,
    scope: String,
    /// Callers wait here, so that they share one request.
    token: Mutex<Option<Token>>,
}

struct Token {
    /// The whole value of `Authorization`.
    header: Secret,
    renew_at: Instant,
}

impl Access {
    /// `table` is the path of the stream's table.
    pub fn new(config: &StreamConfig, table: &str, outbound: &Outbound) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        let endpoint = config.token_endpoint.as_deref();
        let endpoint =
            endpoint.and_then(|url| mistakes.note(outbound.configured("token_endpoint", url)));
        let client = config.client.as_ref();
        let client =
            client.filter(|client| client.secret.is_some() || client.private_key.is_some());
        let login = client.and_then(|client| mistakes.note(Login::new(client, table)));
        mistakes.finish()?;
        Ok(match (login, &config.authorization) {
            (Some(login), _) => Self::Grant(Box::new(Grant {
                login,
                endpoint,
                scope: config.scope.as_deref().unwrap_or(DEFAULT_SCOPE).into(),
                token: Mutex::default(),
            })),
            (None, Some(header)) => Self::Header(header.clone()),
            (None, None) => Self::Withheld,
        })
    }

    pub async fn header(
        &self,
        outbound: &Outbound,
        transmitter: &Transmitter,
    ) -> Result<Secret, StreamError> {
        let grant = match self {
            Self::Withheld => return Err(FetchError::new("the stream has no credential").into()),
            Self::Header(header) => return Ok(header.clone()),
            Self::Grant(grant) => grant,
        };
        let mut cached = grant.token.lock().await;
        if let Some(token) = &*cached
            && Instant::now() < token.renew_at
        {
            return Ok(token.header.clone());
        }
        let token = grant.fetch(outbound, transmitter).await?;
        Ok(cached.insert(token).header.clone())
    }

    /// Forgets a header that was refused, and says whether there may be a better one.
    pub async fn renew(&self, refused: &Secret) -> bool {
        let Self::Grant(grant) = self else {
            return false;
        };
        let mut cached = grant.token.lock().await;
        cached.take_if(|token| token.header.expose() == refused.expose());
        true
    }
}

impl Grant {
    async fn fetch(
        &self,
        outbound: &Outbound,
        transmitter: &Transmitter,
    ) -> Result<Token, StreamError> {
        let url = match &self.endpoint {
            Some(url) => url.clone(),
            None => {
                let metadata = transmitter.discover(outbound, Discovery::Issuer).await?;
                outbound.endpoint_in(&metadata, "token_endpoint")?
            }
        };
        let mut form = vec![("grant_type", "client_credentials"), ("scope", &self.scope)];
        form.retain(|(_, value)| !value.is_empty());
        let asked = Instant::now();
        let request = outbound
            .request(Method::POST, &url)?
            .header("accept", "application/json");
        let answer = outbound
            .send(self.login.post_form(request, url.as_str(), &form)?)
            .await?;
        if !answer.status.is_success() {
            // Only the code: a description may repeat what we sent.
            let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
            return Err(StreamError::refused(&url, &answer, body["error"].as_str()));
        }
        let body = Value::from(answer.json(&url)?);
        let token = body["access_token"]
            .as_str()
            .ok_or_else(|| FetchError::at(&url, "the answer has no token"))?;
        let seconds = body["expires_in"].as_u64().unwrap_or(MAX_LIFETIME);
        let lifetime = Duration::from_secs(seconds.min(MAX_LIFETIME));
        Ok(Token {
            header: Secret::new(&format!("Bearer {token}")),
            renew_at: asked + lifetime * 4 / 5,
        })
    }
}
