//! An issuer, and what makes one of its access tokens good before any revocation is counted.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Claims, Issuer, LEEWAY, Seconds, claim, claim_texts};
use tokio::sync::OnceCell;

use crate::{
    Directory, IssuerConfig, Jwt, Keys, Login, Outbound, VerifyingKey, jwt::is_addressed_to,
    keys::KeyError,
};

pub struct TokenIssuer {
    pub name: String,
    pub iss: Issuer,
    pub config: IssuerConfig,
    pub keys: Arc<Keys>,
    pub(crate) login: Option<Login>,
    pub(crate) metadata: OnceCell<Claims>,
    pub(crate) outbound: Outbound,
}

/// An access token that its issuer signed. Its audience and its times are still to be checked.
#[non_exhaustive]
pub struct Signed {
    pub issuer: Arc<TokenIssuer>,
    pub claims: Claims,
    pub key: Arc<VerifyingKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub issued_at: Seconds,
    not_before: Seconds,
    pub expires_at: Seconds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("{0}")]
    Invalid(&'static str),
    #[error("its issuer's keys cannot be fetched")]
    KeysUnavailable,
}

impl TokenError {
    /// Unlike the others, this may have been otherwise in the past.
    pub const UNKNOWN_KEY: Self = Self::Invalid("its issuer publishes no key that signed it");
}

impl Directory {
    pub async fn verify_access_token(&self, jwt: Jwt<'_>) -> Result<Signed, TokenError> {
        let issuer = jwt.text("iss").and_then(|iss| self.issuer(iss));
        let issuer = issuer
            .ok_or(TokenError::Invalid("its issuer is unknown"))?
            .clone();
        let typed_otherwise = jwt
            .typ()
            .is_some_and(|typ| typ.ends_with("+jwt") && !is_access_type(&typ));
        if typed_otherwise || issuer.marks_another_kind(&jwt.claims) {
            return Err(TokenError::Invalid("it is not an access token"));
        }
        match issuer.keys.verify(&jwt).await {
            Ok(key) => Ok(Signed {
                issuer,
                claims: jwt.claims,
                key,
            }),
            Err(KeyError::Mismatch) => Err(TokenError::Invalid("its signature is wrong")),
            Err(KeyError::Unknown) => Err(TokenError::UNKNOWN_KEY),
            Err(KeyError::Unavailable) => Err(TokenError::KeysUnavailable),
        }
    }
}

/// Okta has a type of its own.
fn is_access_type(typ: &str) -> bool {
    typ == "at+jwt" || typ.ends_with("-at+jwt")
}

impl TokenIssuer {
    pub(crate) fn new(
        name: String,
        config: IssuerConfig,
        keys: Arc<Keys>,
        outbound: &Outbound,
    ) -> Result<Self, String> {
        let key = keys.owner();
        let endpoints = [
            ("introspection", &config.introspection_endpoint),
            ("revocation", &config.revocation_endpoint),
        ];
        for (name, url) in endpoints {
            let checked = url.as_ref().map(|url| outbound.endpoint(url)).transpose();
            checked.map_err(|why| format!("{key}.{name}_endpoint: {why}"))?;
        }
        if config.client.is_none()
            && (config.opaque_tokens || config.introspection_endpoint.is_some())
        {
            return Err(format!("{key}.client: is required for introspection"));
        }
        let login = config
            .client
            .as_ref()
            .map(|login| Login::new(login, &format!("{key}.client")))
            .transpose()?;
        let (iss, outbound) = (Issuer::new(&config.iss), outbound.clone());
        Ok(Self {
            name,
            iss,
            config,
            keys,
            login,
            metadata: OnceCell::new(),
            outbound,
        })
    }

    /// How long after an event a token issued before it can be in use.
    pub fn token_horizon(&self) -> Duration {
        self.config.max_token_lifetime.0 + LEEWAY
    }

    /// How long after an event a login made before it can have a token in use.
    pub fn login_horizon(&self) -> Duration {
        self.config.max_session_lifetime.0 + self.token_horizon()
    }

    /// Whether the claims are those of a SET, a logout token, or a kind that `refuse_claims` describes.
    pub fn marks_another_kind(&self, claims: &Claims) -> bool {
        claims.contains_key("events")
            || self.config.refuse_claims.iter().any(|(name, refused)| {
                let mut values = claim(claims, name).into_iter().flat_map(claim_texts);
                values.any(|value| refused.0.iter().any(|refused| *refused == value))
            })
    }

    pub fn is_for_our_audiences(&self, claims: &Claims) -> bool {
        is_addressed_to(claims, &self.config.audiences)
    }

    /// Checks the audience, and that the token cannot outlast a revocation.
    pub fn validity(&self, claims: &Claims) -> Result<Validity, &'static str> {
        if !self.is_for_our_audiences(claims) {
            return Err("it is for another audience");
        }
        let time = |name| {
            let value = claims.get(name).filter(|value| !value.is_null());
            value
                .map(|value| Seconds::from_claim(value).ok_or("one of its times is not a number"))
                .transpose()
        };
        let (not_before, expires_at) = (time("nbf")?, time("exp")?.ok_or("it has no `exp`")?);
        let issued_at = time("iat")?
            .or(not_before)
            .ok_or("it has neither `iat` nor `nbf`")?;
        if expires_at > issued_at + self.config.max_token_lifetime.0 {
            return Err("it lives longer than max_token_lifetime");
        }
        // A token dated ahead would slip past every cut-off until then.
        Ok(Validity {
            issued_at,
            not_before: not_before.unwrap_or(issued_at).max(issued_at),
            expires_at,
        })
    }
}

impl Validity {
    pub fn check(&self, now: Seconds) -> Result<(), &'static str> {
        if now >= self.expires_at + LEEWAY {
            Err("it has expired")
        } else if now + LEEWAY < self.not_before {
            Err("it is not valid yet")
        } else {
            Ok(())
        }
    }
}
