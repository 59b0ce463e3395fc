//! From what a request presents to a token that its issuer stands by. That is remembered; a verdict never is.

use std::sync::Arc;

use quick_cache::{Weighter, sync::Cache};
use rescind_schemas::setup::Mistakes;
use rescind_schemas::{Millis, is_jwt, token_fingerprint};
use rescind_trust::{
    Client, Jwt, Parties, Signed, TokenError, TokenIssuer, Validity, VerifyingKey,
};

use crate::{Reason, Refusal, Token, census::Census, config::OpaqueConfig, opaque::Introspector};

/// Of a token, and of claims that stand in for one.
pub(crate) const MAX_TOKEN: usize = 32 << 10;
/// A cache of tokens is bounded by their length. It takes twice that, and four times where claims are read.
pub(crate) const CACHED_BYTES: u64 = 32 << 20;
/// Stands for credentials that cannot be read, and is a token of no kind.
const MALFORMED: &str = " ";

pub(crate) struct Authenticator {
    parties: Arc<Parties>,
    verified: Cache<Arc<str>, Arc<Bearer>, ByLength>,
    /// The longest prefix first.
    introspectors: Vec<Arc<Introspector>>,
    census: Arc<Census>,
}

/// A token whose origin and audience are good.
pub(crate) struct Bearer {
    pub token: Token,
    pub validity: Validity,
    /// What signed it, or its phantom.
    pub key: Option<Arc<VerifyingKey>>,
    /// The JWT that the issuer gave for an opaque token.
    pub phantom: Option<String>,
}

#[derive(Clone)]
struct ByLength;

/// The bearer token in a request's `Authorization` headers.
pub(crate) fn presented<'a>(mut headers: impl Iterator<Item = &'a [u8]>) -> Option<&'a str> {
    // Of two, the upstream might read the one that we did not check.
    let (Ok(credentials), None) = (str::from_utf8(headers.next()?), headers.next()) else {
        return Some(MALFORMED);
    };
    let (scheme, token) = credentials.split_once(' ')?;
    Some(token.trim_ascii())
        .filter(|token| scheme.eq_ignore_ascii_case("bearer") && !token.is_empty())
}

impl Authenticator {
    pub fn new(
        config: &OpaqueConfig,
        parties: &Arc<Parties>,
        census: &Arc<Census>,
    ) -> Result<Self, Mistakes> {
        Ok(Self {
            parties: parties.clone(),
            verified: Cache::with_weighter(50_000, CACHED_BYTES, ByLength),
            introspectors: Introspector::all(config, parties, census)?,
            census: census.clone(),
        })
    }

    pub fn may_be_opaque(&self) -> bool {
        !self.introspectors.is_empty()
    }

    pub async fn authenticate(
        &self,
        text: Option<&str>,
        caller: Option<&Client>,
        now: Millis,
    ) -> Result<Arc<Bearer>, Refusal> {
        let text = text.ok_or(Reason::MissingToken)?;
        let bearer = match self
            .verified
            .get(text)
            .filter(|bearer| bearer.is_vouched_for())
        {
            Some(bearer) => bearer,
            None => Box::pin(self.examine(text, caller, now)).await?,
        };
        within_reach(caller, &bearer.token.issuer)?;
        bearer
            .validity
            .check(now.seconds())
            .map_err(Refusal::invalid)?;
        Ok(bearer)
    }

    async fn examine(
        &self,
        text: &str,
        caller: Option<&Client>,
        now: Millis,
    ) -> Result<Arc<Bearer>, Refusal> {
        if text.len() > MAX_TOKEN {
            return Err(Refusal::invalid("it is longer than 32 KiB"));
        }
        // A JWT names its issuer, so even one that we refuse is shown to no other.
        if let Some(introspector) = self
            .introspectors
            .iter()
            .find(|it| it.takes(text))
            .filter(|_| !is_jwt(text))
        {
            within_reach(caller, &introspector.issuer)?;
            return introspector.resolve(text, now).await;
        }
        let signed = verify(&self.parties, text).await?;
        let validity = signed
            .issuer
            .validity(&signed.claims)
            .map_err(Refusal::invalid)?;
        let token = Token::new(signed.issuer, signed.claims, validity.issued_at, || {
            Some(token_fingerprint(text))
        });
        self.census.count(&token);
        let text = Arc::<str>::from(text);
        let token = token.packed(text.clone());
        let bearer = Arc::new(Bearer {
            token,
            validity,
            key: Some(signed.key),
            phantom: None,
        });
        self.verified.insert(text, bearer.clone());
        Ok(bearer)
    }
}

impl Bearer {
    pub fn is_vouched_for(&self) -> bool {
        self.key.as_ref().is_none_or(|key| !key.is_withdrawn())
    }
}

pub(crate) async fn verify(parties: &Parties, jwt: &str) -> Result<Signed, Refusal> {
    parties
        .verify_access_token(Jwt::parse(jwt).map_err(Refusal::invalid)?)
        .await
        .map_err(|error| match error {
            TokenError::Invalid(why) => Refusal::invalid(why),
            TokenError::KeysUnavailable => Reason::KeysUnavailable.into(),
        })
}

fn within_reach(caller: Option<&Client>, issuer: &TokenIssuer) -> Result<(), Refusal> {
    match caller.is_none_or(|caller| caller.speaks_for.iter().any(|ours| ours.iss == issuer.iss)) {
        true => Ok(()),
        false => Err(Refusal::invalid("its issuer is unknown")),
    }
}

impl Weighter<Arc<str>, Arc<Bearer>> for ByLength {
    fn weight(&self, text: &Arc<str>, _: &Arc<Bearer>) -> u64 {
        text.len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_readable_bearer_counts() {
        let presented = |headers: &[&'static [u8]]| presented(headers.iter().copied());
        assert_eq!(presented(&[b"bEARER  abc "]), Some("abc"));
        assert_eq!(
            [
                presented(&[]),
                presented(&[b"Basic abc"]),
                presented(&[b"Bearer "])
            ],
            [None; 3]
        );
        assert_eq!(
            [
                presented(&[b"Bearer a", b"Bearer b"]),
                presented(&[b"Bearer \xff"])
            ],
            [Some(MALFORMED); 2]
        );
    }
}
