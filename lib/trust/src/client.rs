//! A client of our APIs, and the credentials that it may show.

use std::{sync::Arc, time::Duration};

use quick_cache::sync::Cache;
use rescind_schemas::{Digest, LEEWAY, Seconds, Source};

use crate::{ClientConfig, Denied, Jwt, Keys, TokenIssuer, jwt::is_addressed_to, keys::KeyError};

const MAX_ASSERTION_LIFETIME: Duration = Duration::from_secs(3600);

/// A program that calls our APIs.
pub struct Client {
    /// Its table's name in the configuration.
    pub name: String,
    /// Its `client_id`.
    pub id: String,
    /// Its table.
    pub config: ClientConfig,
    /// The issuers whose tokens it may affect, or ask about.
    pub speaks_for: Vec<Arc<TokenIssuer>>,
    /// The keys of its private key JWTs, if it logs in with those.
    pub keys: Option<Arc<Keys>>,
    used_assertions: Cache<Digest, ()>,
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

    /// How its messages name it.
    pub fn source(&self) -> Source {
        Source::Client(self.name.clone())
    }

    /// A public client has no secret, so whatever it offers will do.
    pub(crate) fn accepts_secret(&self, offered: &str) -> bool {
        match &self.config.secret {
            Some(ours) => ours.matches(offered.as_bytes()),
            None => self.config.public,
        }
    }

    /// Checks a private key JWT (RFC 7523), and uses it up.
    pub(crate) async fn accept_assertion(&self, jwt: &Jwt<'_>, now: Seconds) -> Result<(), Denied> {
        if !self.is_sound_assertion(jwt, now) {
            return Err(Denied::Unauthenticated);
        }
        let (Some(keys), Some(jti)) = (&self.keys, jwt.text("jti")) else {
            return Err(Denied::Unauthenticated);
        };
        keys.verify(jwt).await.map_err(|error| match error {
            KeyError::Unavailable => Denied::KeysUnavailable,
            KeyError::Mismatch | KeyError::Unknown => Denied::Unauthenticated,
        })?;
        // The cache runs the closure for only one of those who present the same `jti`.
        let mut first_use = Err(Denied::Unauthenticated);
        self.used_assertions
            .get_or_insert_with(&Digest::of(&[jti.as_bytes()]), || {
                first_use = Ok(());
                first_use
            })?;
        first_use
    }

    fn is_sound_assertion(&self, jwt: &Jwt<'_>, now: Seconds) -> bool {
        jwt.may_be("client-authentication+jwt")
            && jwt.text("iss") == Some(&self.id)
            && is_addressed_to(&jwt.claims, &self.config.audiences)
            && jwt.time("exp").is_some_and(|exp| {
                now < exp + LEEWAY && exp <= now + MAX_ASSERTION_LIFETIME + LEEWAY
            })
            && jwt.time("nbf").is_none_or(|start| start <= now + LEEWAY)
    }
}
