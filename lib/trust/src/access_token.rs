//! What makes an access token good, before any revocation is counted.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Claims, LEEWAY, Seconds};

use crate::{Jwt, Parties, TokenIssuer, VerifyingKey, issuer_of, keys::KeyError};

/// An access token that its issuer signed. Its audience and its times are still to be checked.
#[non_exhaustive]
pub struct Signed {
    /// The issuer that its claims name.
    pub issuer: Arc<TokenIssuer>,
    /// What that issuer vouches for.
    pub claims: Claims,
    /// The key that signed it. Whoever remembers the token must watch for that key's withdrawal.
    pub key: Arc<VerifyingKey>,
}

/// The times of a token whose claims are acceptable. They can be kept, and checked at each use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    /// When it was really issued, which is what events are compared with.
    pub issued_at: Seconds,
    not_before: Seconds,
    /// Its `exp`, without the leeway.
    pub expires_at: Seconds,
    /// What `max_token_lifetime` limits.
    pub lifetime: Duration,
}

/// Why a JWT does not count as an issuer's access token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    /// It is none, for this reason.
    #[error("{0}")]
    Invalid(&'static str),
    /// Nothing can be told: it may well be good.
    #[error("its issuer's keys cannot be fetched")]
    KeysUnavailable,
}

impl TokenError {
    /// Unlike the others, this may have been otherwise in the past.
    pub const UNKNOWN_KEY: Self = Self::Invalid("its issuer publishes no key that signed it");
}

/// Why a token's claims rule it out, whoever signed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.as_str())]
pub enum ValidityError {
    /// It names none of its issuer's `audiences`.
    OtherAudience,
    /// An event that names its subject by a required kind would miss it.
    LacksIdentifier,
    /// Its `nbf`, `exp` or `iat` cannot be read.
    TimeNotANumber,
    /// It would outlast every revocation that expires.
    NoExpiry,
    /// Nothing tells whether it was issued before an event.
    NoIssueTime,
    /// It could outlast its revocation.
    LivesTooLong,
    /// Its `exp` has passed, and the leeway too.
    Expired,
    /// Its `nbf` or `iat` is further ahead than the leeway.
    NotYetValid,
}

impl ValidityError {
    /// The words that it displays, without an allocation.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::OtherAudience => "it is for another audience",
            Self::LacksIdentifier => "it lacks an identifier that its issuer's `require` lists",
            Self::TimeNotANumber => "one of its times is not a number",
            Self::NoExpiry => "it has no `exp`",
            Self::NoIssueTime => "it has neither `iat` nor `nbf`",
            Self::LivesTooLong => "it lives longer than max_token_lifetime",
            Self::Expired => "it has expired",
            Self::NotYetValid => "it is not valid yet",
        }
    }
}

impl Parties {
    /// Checks the token's issuer, type and signature. It may wait for a fetch of keys.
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
    pub fn validity(&self, claims: &Claims) -> Result<Validity, ValidityError> {
        if !self.is_for_our_audiences(claims) {
            return Err(ValidityError::OtherAudience);
        }
        if !self.has_required_kinds(claims) {
            return Err(ValidityError::LacksIdentifier);
        }
        let not_before = time_claim(claims, "nbf")?;
        let expires_at = time_claim(claims, "exp")?.ok_or(ValidityError::NoExpiry)?;
        let issued_at = time_claim(claims, "iat")?
            .or(not_before)
            .ok_or(ValidityError::NoIssueTime)?;
        if expires_at > issued_at + self.config.max_token_lifetime.0 {
            return Err(ValidityError::LivesTooLong);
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
    /// Whether the token may be used at `now`, give or take the leeway.
    pub fn check(&self, now: Seconds) -> Result<(), ValidityError> {
        if now >= self.expires_at + LEEWAY {
            return Err(ValidityError::Expired);
        }
        if now + LEEWAY < self.not_before {
            return Err(ValidityError::NotYetValid);
        }
        Ok(())
    }
}

/// `None` if the claim is absent or null.
fn time_claim(claims: &Claims, name: &str) -> Result<Option<Seconds>, ValidityError> {
    let Some(value) = claims.get(name).filter(|value| !value.is_null()) else {
        return Ok(None);
    };
    let time = Seconds::from_claim(value).ok_or(ValidityError::TimeNotANumber)?;
    Ok(Some(time))
}
