//! What makes an access token good, before any revocation is counted.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Claims, LEEWAY, Seconds};

use crate::{Jwt, Parties, TokenIssuer, VerifyingKey, issuer_of, keys::KeyError};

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
    /// What `max_token_lifetime` limits.
    pub lifetime: Duration,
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

impl Parties {
    pub async fn verify_access_token(&self, jwt: Jwt<'_>) -> Result<Signed, TokenError> {
        let issuer = issuer_of(self.issuers(), &jwt.claims)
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
    /// Checks the audience, and that the token can neither outlast nor escape a revocation.
    pub fn validity(&self, claims: &Claims) -> Result<Validity, &'static str> {
        if !self.is_for_our_audiences(claims) {
            return Err("it is for another audience");
        }
        if !self.has_required_kinds(claims) {
            return Err("it lacks an identifier that its issuer's `require` lists");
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
            issued_at: self.real_issue(issued_at),
            not_before: not_before.unwrap_or(issued_at).max(issued_at),
            expires_at,
            lifetime: expires_at.millis().since(issued_at.millis()),
        })
    }

    /// An actor's identifiers do not count: an event about the subject would not name them.
    fn has_required_kinds(&self, claims: &Claims) -> bool {
        if self.config.require.is_empty() {
            return true;
        }
        let carried = self.config.claims.identify(claims, || None);
        self.config.require.iter().all(|kind| {
            carried
                .iter()
                .any(|identifier| identifier.kind == *kind && identifier.party == 0)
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
