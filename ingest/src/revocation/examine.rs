//! Finds out what a token is: by its signature where that settles it, and else by asking its issuer.

use std::sync::Arc;

use rescind_schemas::{Claims, is_jwt};
use rescind_trust::{Asker, FetchError, Jwt, TokenError, TokenIssuer, issuer_of};

use super::{
    issuer::{published, unreachable_issuer},
    request::Revocation,
};
use crate::{problem::Problem, refresh_token::says_refresh};

/// What a token turned out to be.
pub(super) enum Finding<'a> {
    Live(LiveToken<'a>),
    /// Its issuer, which would know, says that it is not active.
    Inactive,
    /// Nobody who could be asked would know it.
    Unknown,
}

pub(super) struct LiveToken<'a> {
    pub issuer: &'a TokenIssuer,
    pub claims: Claims,
    pub is_refresh: bool,
}

impl<'a> Revocation<'a> {
    /// The issuers whose token it may be. A JWT names its own, and is shown to no other.
    pub(super) fn candidates(&self) -> &'a [Arc<TokenIssuer>] {
        let all = self.client.speaks_for.as_slice();
        let Some(claims) = Jwt::peek(self.token) else {
            return all;
        };
        match issuer_of(all, &claims) {
            Some(issuer) => std::slice::from_ref(issuer),
            None if claims.contains_key("iss") => &[],
            None => all,
        }
    }

    pub(super) async fn is_signed_by_any_issuer(&self) -> bool {
        match Jwt::parse(self.token) {
            Ok(jwt) => self.ingest.parties.verify_access_token(jwt).await.is_ok(),
            Err(_) => false,
        }
    }

    pub(super) async fn examine(
        &self,
        candidates: &'a [Arc<TokenIssuer>],
    ) -> Result<Finding<'a>, Problem> {
        if let [issuer] = candidates
            && let Some(token) = self.by_its_signature(issuer).await?
        {
            return Ok(Finding::Live(token));
        }
        // An issuer that cannot be asked may be the one at which it is live, so its failure outweighs "inactive".
        let mut finding = Ok(Finding::Unknown);
        for issuer in candidates {
            // The caller's secret is shown only where it is certain to belong.
            let as_caller = candidates.len() == 1
                && issuer.config.introspect_as_caller
                && self.client.config.secret.is_some();
            match self.by_asking(issuer, as_caller).await {
                Ok(Finding::Unknown) => {}
                Ok(Finding::Inactive) => finding = finding.and(Ok(Finding::Inactive)),
                Ok(live) => return Ok(live),
                Err(error) => finding = Err(unreachable_issuer(&error)),
            }
        }
        finding
    }

    async fn by_its_signature(
        &self,
        issuer: &'a TokenIssuer,
    ) -> Result<Option<LiveToken<'a>>, Problem> {
        let Ok(jwt) = Jwt::parse(self.token) else {
            return Ok(None);
        };
        let claims = match self.ingest.parties.verify_access_token(jwt).await {
            Ok(signed) if signed.issuer.name == issuer.name => signed.claims,
            Ok(_) | Err(TokenError::Invalid(_)) => return Ok(None),
            Err(TokenError::KeysUnavailable) => {
                return Err(Problem::Unavailable("the issuer's keys cannot be fetched"));
            }
        };
        let is_refresh = says_refresh(&claims) == Some(true);
        // One for another audience may be a refresh token that is signed like an access token,
        // and only its issuer knows whether a refresh token is still the active one.
        let is_in_doubt = is_refresh || !issuer.is_for_our_audiences(&claims);
        if is_in_doubt && issuer.can_introspect() {
            return Ok(None);
        }
        Ok(Some(LiveToken {
            issuer,
            claims,
            is_refresh,
        }))
    }

    async fn by_asking(
        &self,
        issuer: &'a TokenIssuer,
        as_caller: bool,
    ) -> Result<Finding<'a>, FetchError> {
        let mut askers = Vec::new();
        if issuer.can_introspect() {
            askers.push(Asker::Rescind);
        }
        if as_caller {
            askers.push(Asker::Caller(&self.credential));
        }
        if askers.is_empty() {
            return Ok(Finding::Unknown);
        }
        let Some(url) = published(issuer, issuer.introspection_endpoint().await)? else {
            return Ok(Finding::Unknown);
        };
        for asker in askers {
            if let Some(claims) = issuer.introspect_any(&url, self.token, asker).await? {
                let is_refresh = (issuer.config.jwt_access_tokens && !is_jwt(self.token))
                    || says_refresh(&claims).unwrap_or(!issuer.is_for_our_audiences(&claims));
                return Ok(Finding::Live(LiveToken {
                    issuer,
                    claims,
                    is_refresh,
                }));
            }
        }
        if issuer.config.introspect_as_caller {
            // Such an issuer says the same of a live token that it will not describe.
            return Ok(Finding::Unknown);
        }
        Ok(Finding::Inactive)
    }
}
