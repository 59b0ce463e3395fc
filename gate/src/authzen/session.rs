//! Bare claims, which the caller vouches for: a cookie session, or a login whose tokens are to be refreshed.

use rescind_blocklist::Knowledge;
use rescind_schemas::{Claims, Fact, Identifier, Kind, LEEWAY, Record, Seconds};
use rescind_trust::{Client, issuer_called};
use serde_json::Value;

use super::error::EvaluationError;
use crate::{
    Refusal, Token,
    bearer::{MAX_TOKEN, json_length},
};

pub(crate) struct Session<'a> {
    user: &'a str,
    claims: &'a Claims,
    logged_in_at: Seconds,
    /// When the claims were read, or the refresh token was issued.
    issued_at: Seconds,
    expires_at: Option<Seconds>,
    refreshes: bool,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        user: &'a str,
        claims: Option<&'a Claims>,
        refreshes: bool,
    ) -> Result<Self, EvaluationError> {
        let claims = claims.ok_or(EvaluationError::Undated)?;
        if user.len() + json_length(claims) > MAX_TOKEN {
            return Err(EvaluationError::SubjectTooLong);
        }
        let login = time(claims, "auth_time")?;
        let issued_at = time(claims, "iat")?;
        let expires_at = time(claims, "exp")?;
        if refreshes && login.is_none() {
            return Err(EvaluationError::RefreshWithoutLogin);
        }
        let issued_at = issued_at.or(login).ok_or(EvaluationError::Undated)?;
        Ok(Self {
            user,
            claims,
            logged_in_at: login.unwrap_or(issued_at),
            issued_at,
            expires_at,
            refreshes,
        })
    }

    /// Like a token, it is refused once it could have outlasted a revocation.
    pub fn token(&self, caller: &Client, now: Seconds) -> Result<Token, Refusal> {
        let issuer = match (self.claims.get("iss"), caller.speaks_for.as_slice()) {
            (None | Some(Value::Null), [only]) => Some(only),
            (iss, all) => iss
                .and_then(Value::as_str)
                .and_then(|iss| issuer_called(all, iss)),
        };
        let issuer = issuer.ok_or_else(|| Refusal::invalid("its issuer is unknown"))?;
        if self.issued_at.max(self.logged_in_at) > now + LEEWAY {
            return Err(Refusal::invalid("it is not valid yet"));
        }
        if self.expires_at.is_some_and(|expiry| now >= expiry + LEEWAY) {
            return Err(Refusal::invalid("it has expired"));
        }
        if now > self.logged_in_at + issuer.config.max_session_lifetime.0 {
            return Err(Refusal::invalid(
                "its login is older than max_session_lifetime",
            ));
        }
        if !self.refreshes && now > self.issued_at + issuer.config.max_token_lifetime.0 {
            return Err(Refusal::invalid(
                "its claims are older than max_token_lifetime",
            ));
        }
        let mut claims = self.claims.clone();
        claims.entry("sub").or_insert_with(|| self.user.into());
        let mut token = Token::new(issuer.clone(), claims, self.issued_at, || None);
        // The issuer may keep its users' ids in another claim than `sub`.
        token.also_known_as(Identifier {
            kind: Kind::User,
            id: self.user.into(),
            party: 0,
        });
        Ok(token)
    }

    /// A refresh is the cure for outdated claims, so what only outdates them does not count against it.
    pub fn concerning(&self, mut known: Knowledge) -> Knowledge {
        if !self.refreshes {
            return known;
        }
        for (_, record) in &mut known.records {
            let lasting = record
                .fields()
                .iter()
                .filter(|field| !matches!(field.fact, Fact::Expire | Fact::Claim { .. }));
            *record = Record::new(record.epoch(), lasting.cloned().collect());
        }
        known
    }
}

/// A claim that may be absent or `null`, but is otherwise a time.
fn time(claims: &Claims, name: &str) -> Result<Option<Seconds>, EvaluationError> {
    match claims.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(value) => Seconds::from_event(value)
            .map(Some)
            .ok_or(EvaluationError::NotATime),
    }
}
