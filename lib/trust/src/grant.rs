//! Access tokens of our own, by the client credentials grant (RFC 6749 section 4.4).

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use reqwest::{Method, header::ACCEPT};
use rescind_schemas::{Claims, Secret, parse_json};
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};
use url::Url;

use crate::{
    Answer, Discovery, FetchError, Login, Outbound, RefusedCall, Transmitter, login::SecretPlace,
};

/// The SSF Interoperability Profile's limit, which also stands in for a missing `expires_in`.
const MAX_LIFETIME_SECONDS: u64 = 3600;
/// RFC 6749's, and RFC 8707's. Nothing else of a refusal is repeated, since it may echo the request.
const ERROR_CODES: [&str; 8] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
    "access_denied",
    "invalid_target",
];

/// One client's way to a token, and the token that it has.
pub struct ClientCredentials {
    login: Login,
    endpoint: TokenEndpoint,
    /// The request's fields besides the grant's type and the login, such as `scope`.
    parameters: BTreeMap<String, String>,
    outbound: Outbound,
    /// Callers wait here, so that they share one request.
    known: Mutex<Known>,
}

/// Where tokens are issued.
pub enum TokenEndpoint {
    /// As the configuration says.
    Given(Url),
    /// As the OpenID or OAuth metadata of this party says.
    Discovered(Arc<Transmitter>),
}

/// Why there is no token.
#[derive(Debug, thiserror::Error)]
pub enum GrantError {
    /// The endpoint could not be found or called, or its answer is of no use.
    #[error(transparent)]
    Fetch(#[from] FetchError),
    /// The endpoint answered with a status that is no success.
    #[error(transparent)]
    Refused(RefusedCall),
}

#[derive(Default)]
struct Known {
    token: Option<Token>,
    /// Where the secret was when the endpoint last took it.
    secret_place: Option<SecretPlace>,
}

struct Token {
    /// The whole value of `Authorization`.
    header: Secret,
    renew_at: Instant,
    expires_at: Instant,
}

impl ClientCredentials {
    /// Does no I/O. A parameter with an empty value is left out.
    pub fn new(
        login: Login,
        endpoint: TokenEndpoint,
        mut parameters: BTreeMap<String, String>,
        outbound: &Outbound,
    ) -> Self {
        parameters.retain(|_, value| !value.is_empty());
        Self {
            login,
            endpoint,
            parameters,
            outbound: outbound.clone(),
            known: Mutex::default(),
        }
    }

    /// The value of `Authorization`, with a token that is fetched if there is no fresh one.
    pub(crate) async fn header(&self) -> Result<Secret, GrantError> {
        let mut known = self.known.lock().await;
        if let Some(token) = &known.token
            && Instant::now() < token.renew_at
        {
            return Ok(token.header.clone());
        }
        match self.fetch(&mut known.secret_place).await {
            Ok(token) => Ok(known.token.insert(token).header.clone()),
            Err(error) => match &known.token {
                Some(token) if Instant::now() < token.expires_at => Ok(token.header.clone()),
                _ => Err(error),
            },
        }
    }

    /// Forgets a header that was refused, unless another caller has replaced it already.
    pub(crate) async fn forget(&self, refused: &Secret) {
        let token = &mut self.known.lock().await.token;
        token.take_if(|token| token.header.expose() == refused.expose());
    }

    async fn fetch(&self, last_place: &mut Option<SecretPlace>) -> Result<Token, GrantError> {
        let (url, mut places) = match &self.endpoint {
            TokenEndpoint::Given(url) => (url.clone(), secret_places(&Claims::new())),
            TokenEndpoint::Discovered(party) => {
                let metadata = party.discover(&self.outbound, Discovery::Issuer).await?;
                let url = self.outbound.endpoint_in(&metadata, "token_endpoint")?;
                (url, secret_places(&metadata))
            }
        };
        places.sort_by_key(|place| Some(*place) != *last_place);

        let asked = Instant::now();
        let mut place = places[0];
        let mut answer = self.ask(&url, place).await?;
        // Metadata lists what the server can do, while each client is registered for one way.
        if matches!(answer.status.as_u16(), 400 | 401 | 403)
            && self.login.has_a_secret()
            && let Some(&other) = places.get(1)
        {
            let second = self.ask(&url, other).await?;
            // Of two refusals, one that got past the login says more.
            if second.status.is_success() || error_code(&answer) == Some("invalid_client") {
                (place, answer) = (other, second);
            }
        }
        if !answer.status.is_success() {
            let refusal = RefusedCall::new(&url, &answer, error_code(&answer));
            return Err(GrantError::Refused(refusal));
        }
        *last_place = Some(place);
        Ok(Token::read(&answer, &url, asked)?)
    }

    async fn ask(&self, url: &Url, place: SecretPlace) -> Result<Answer, FetchError> {
        let mut form = vec![("grant_type", "client_credentials")];
        for (name, value) in &self.parameters {
            form.push((name, value));
        }
        let request = self.outbound.request(Method::POST, url)?;
        let request = request.header(ACCEPT, "application/json");
        let request = self.login.post_form(request, url.as_str(), place, &form)?;
        self.outbound.send(request).await
    }
}

impl Token {
    fn read(answer: &Answer, url: &Url, asked: Instant) -> Result<Self, FetchError> {
        let body = Value::from(answer.json(url)?);
        let Some(token) = body["access_token"].as_str() else {
            return Err(FetchError::at(url, "the answer has no token"));
        };
        let seconds = match &body["expires_in"] {
            // As Entra's older endpoint has it.
            Value::String(text) => text.parse().ok(),
            number => number.as_u64(),
        };
        let seconds = seconds.unwrap_or(u64::MAX).min(MAX_LIFETIME_SECONDS);
        Ok(Self {
            header: Secret::new(&format!("Bearer {token}")),
            renew_at: asked + Duration::from_secs(seconds) * 4 / 5,
            expires_at: asked + Duration::from_secs(seconds),
        })
    }
}

/// Where a server takes a secret, the likeliest first. It is never empty.
fn secret_places(metadata: &Claims) -> Vec<SecretPlace> {
    let methods = metadata.get("token_endpoint_auth_methods_supported");
    let offers = |method: &str| {
        let methods = methods.and_then(Value::as_array);
        methods.is_some_and(|methods| methods.iter().any(|offered| offered == method))
    };
    match (offers("client_secret_basic"), offers("client_secret_post")) {
        (true, false) => vec![SecretPlace::Header],
        (false, true) => vec![SecretPlace::Form],
        _ => vec![SecretPlace::Header, SecretPlace::Form],
    }
}

fn error_code(answer: &Answer) -> Option<&'static str> {
    let body: Value = parse_json(&answer.body).ok()?;
    ERROR_CODES.into_iter().find(|code| body["error"] == *code)
}
