//! Who is calling: a client of our APIs, or a transmitter that pushes.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::hmac;
use axum::{
    Json,
    http::{HeaderMap, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64};
use percent_encoding::percent_decode_str;
use quick_cache::sync::Cache;
use rescind_schemas::{Digest, LEEWAY, Seconds, Source};
use rustls::{
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName},
    server::ParsedCertificate,
};
use serde_json::json;

use crate::{
    ClientConfig, Form, Jwt, Keys, Parties, Permission, TokenIssuer, Transmitter,
    jwt::is_addressed_to, keys::KeyError, login::ASSERTION_TYPE,
};

const MAX_ASSERTION_LIFETIME: Duration = Duration::from_secs(3600);

pub struct Client {
    pub name: String,
    /// Its `client_id`.
    pub id: String,
    pub config: ClientConfig,
    pub speaks_for: Vec<Arc<TokenIssuer>>,
    pub keys: Option<Arc<Keys>>,
    used_assertions: Cache<Digest, ()>,
}

/// The caller's TLS certificate, which the listener has verified. It is an extension of the request.
#[derive(Clone)]
pub struct PeerCertificate(pub Arc<CertificateDer<'static>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denied {
    #[error("the client is unknown, or its credential is wrong")]
    Unauthenticated,
    #[error("the client may not do this")]
    Forbidden,
    #[error("the client's keys cannot be fetched")]
    KeysUnavailable,
}

impl Parties {
    /// By HTTP Basic, a secret in the form, a private key JWT or a certificate; or by name alone if it is public.
    pub async fn authenticate(
        &self,
        request: &Parts,
        form: &Form,
        permission: Permission,
        now: Seconds,
    ) -> Result<&Arc<Client>, Denied> {
        let find = |id: &str| self.clients().iter().find(|client| client.id == id);
        let knows = |client: &&Arc<Client>, secret: &str| {
            client
                .config
                .secret
                .as_ref()
                .map_or(client.config.public, |ours| ours.matches(secret.as_bytes()))
        };
        let client = if let Some((id, secret)) = basic(&request.headers) {
            // RFC 6749 has both parts form-encoded, and curl does not.
            let client = find(&id).or_else(|| find(&form_decoded(&id)));
            client.filter(|client| knows(client, &secret) || knows(client, &form_decoded(&secret)))
        } else if let Some(assertion) = form.get("client_assertion") {
            let jwt = Jwt::parse(assertion)
                .ok()
                .filter(|_| form.get("client_assertion_type") == Some(ASSERTION_TYPE));
            let jwt = jwt.ok_or(Denied::Unauthenticated)?;
            let client = jwt
                .text("sub")
                .and_then(find)
                .ok_or(Denied::Unauthenticated)?;
            client.accept_assertion(&jwt, now).await?;
            Some(client)
        } else {
            let certified = |client: &&Arc<Client>| {
                is_certified(request, client.config.certificate_name.as_deref())
            };
            match (form.get("client_id").map(find), form.get("client_secret")) {
                (Some(named), Some(secret)) => named.filter(|client| knows(client, secret)),
                (Some(named), None) => {
                    named.filter(|client| client.config.public || certified(client))
                }
                (None, _) => self.clients().iter().find(certified),
            }
        };
        let client = client.ok_or(Denied::Unauthenticated)?;
        if client.config.may.contains(&permission) {
            Ok(client)
        } else {
            Err(Denied::Forbidden)
        }
    }
}

impl Client {
    pub(crate) fn new(
        name: String,
        config: ClientConfig,
        speaks_for: Vec<Arc<TokenIssuer>>,
        keys: Option<Arc<Keys>>,
    ) -> Self {
        let id = config.client_id.clone().unwrap_or_else(|| name.clone());
        let used_assertions = Cache::new(if keys.is_some() { 100_000 } else { 1 });
        Self {
            name,
            id,
            config,
            speaks_for,
            keys,
            used_assertions,
        }
    }

    pub fn source(&self) -> Source {
        Source::Client(self.name.clone())
    }

    async fn accept_assertion(&self, jwt: &Jwt<'_>, now: Seconds) -> Result<(), Denied> {
        let sound = jwt.may_be("client-authentication+jwt")
            && jwt.text("iss") == Some(&self.id)
            && is_addressed_to(&jwt.claims, &self.config.audiences)
            && jwt.time("exp").is_some_and(|exp| {
                now < exp + LEEWAY && exp <= now + MAX_ASSERTION_LIFETIME + LEEWAY
            })
            && jwt.time("nbf").is_none_or(|start| start <= now + LEEWAY);
        let (Some(keys), Some(jti), true) = (&self.keys, jwt.text("jti"), sound) else {
            return Err(Denied::Unauthenticated);
        };
        keys.verify(jwt).await.map_err(|error| match error {
            KeyError::Unavailable => Denied::KeysUnavailable,
            KeyError::Mismatch | KeyError::Unknown => Denied::Unauthenticated,
        })?;
        let mut first_use = Err(Denied::Unauthenticated);
        self.used_assertions
            .get_or_insert_with(&Digest::of(&[jti.as_bytes()]), || {
                first_use = Ok(());
                first_use
            })?;
        first_use
    }
}

impl Transmitter {
    /// Whether a push proves who sent it, apart from its signature.
    pub fn has_credential(&self) -> bool {
        let config = &self.config;
        config.authorization.is_some()
            || config.hmac_secret.is_some()
            || config.certificate_name.is_some()
    }

    /// Checks every credential that is configured for a push.
    pub fn authenticate_push(&self, request: &Parts, body: &[u8]) -> Result<(), &'static str> {
        let header = |name| {
            request
                .headers
                .get(name)
                .map_or(&[][..], |value| value.as_bytes().trim_ascii())
        };
        if self
            .config
            .authorization
            .as_ref()
            .is_some_and(|ours| !ours.matches(header("authorization")))
        {
            return Err("the Authorization header is missing or wrong");
        }
        if let Some(secret) = &self.config.hmac_secret {
            let tag = header("x-hub-signature-256")
                .strip_prefix(b"sha256=")
                .and_then(|tag| hex::decode(tag).ok());
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
            hmac::verify(&key, body, &tag.unwrap_or_default())
                .map_err(|_| "X-Hub-Signature-256 is missing or wrong")?;
        }
        match self.config.certificate_name.as_deref() {
            Some(name) if !is_certified(request, Some(name)) => {
                Err("the client certificate is missing or wrong")
            }
            _ => Ok(()),
        }
    }
}

/// As RFC 6749 words it.
impl IntoResponse for Denied {
    fn into_response(self) -> Response {
        let body = |error| Json(json!({"error": error, "error_description": self.to_string()}));
        match self {
            Self::Unauthenticated => {
                let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="rescind""#)];
                (StatusCode::UNAUTHORIZED, challenge, body("invalid_client")).into_response()
            }
            Self::Forbidden => (StatusCode::FORBIDDEN, body("unauthorized_client")).into_response(),
            Self::KeysUnavailable => {
                let retry = [(header::RETRY_AFTER, "1")];
                (
                    StatusCode::SERVICE_UNAVAILABLE,
                    retry,
                    body("temporarily_unavailable"),
                )
                    .into_response()
            }
        }
    }
}

fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let (scheme, encoded) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    let decoded = BASE64
        .decode(encoded.trim())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let (id, secret) = str::from_utf8(&decoded).ok()?.split_once(':')?;
    Some((id.into(), secret.into()))
}

fn form_decoded(text: &str) -> String {
    percent_decode_str(&text.replace('+', " "))
        .decode_utf8_lossy()
        .into_owned()
}

fn is_certified(request: &Parts, name: Option<&str>) -> bool {
    let (Some(PeerCertificate(der)), Some(name)) = (request.extensions.get(), name) else {
        return false;
    };
    match (
        ParsedCertificate::try_from(&**der),
        ServerName::try_from(name),
    ) {
        (Ok(certificate), Ok(name)) => verify_server_name(&certificate, &name).is_ok(),
        _ => false,
    }
}
