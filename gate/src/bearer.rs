//! A bearer token: as a request presents it, and once its issuer has vouched for it.

use std::sync::Arc;

use rescind_schemas::Claims;
use rescind_trust::{Jwt, Parties, Signed, TokenError, Validity, VerifyingKey};

use crate::{Reason, Refusal, Token};

/// The most bytes of a token, and of claims that stand in for one.
pub(crate) const MAX_TOKEN: usize = 32 << 10;
/// A cache of tokens is bounded by their length. It takes twice that, and four times where claims are read.
pub(crate) const CACHED_BYTES: u64 = 32 << 20;
/// Stands for credentials that cannot be read, and is a token of no kind.
const MALFORMED: &str = " ";

/// A token whose origin and audience are good.
pub(crate) struct Bearer {
    pub token: Token,
    pub validity: Validity,
    /// What signed it, or its phantom.
    pub key: Option<Arc<VerifyingKey>>,
    /// The "phantom token": a JWT that the issuer gave for an opaque one, to go upstream in its place.
    pub phantom: Option<String>,
}

/// The bearer token in a request's `Authorization` headers.
pub(crate) fn presented<'a>(mut headers: impl Iterator<Item = &'a [u8]>) -> Option<&'a str> {
    let first = headers.next()?;
    // Of two, the upstream might read the one that we did not check.
    if headers.next().is_some() {
        return Some(MALFORMED);
    }
    let Ok(credentials) = str::from_utf8(first) else {
        return Some(MALFORMED);
    };
    let (scheme, token) = credentials.split_once(' ')?;
    let token = token.trim_ascii();
    (scheme.eq_ignore_ascii_case("bearer") && !token.is_empty()).then_some(token)
}

impl Bearer {
    /// False once the issuer has withdrawn the key that signed it.
    pub fn is_vouched_for(&self) -> bool {
        self.key.as_ref().is_none_or(|key| !key.is_withdrawn())
    }
}

/// Checks a JWT's signature. Its audience and its times are left to the caller.
pub(crate) async fn verify(parties: &Parties, jwt: &str) -> Result<Signed, Refusal> {
    parties
        .verify_access_token(Jwt::parse(jwt).map_err(Refusal::invalid)?)
        .await
        .map_err(|error| match error {
            TokenError::Invalid(why) => Refusal::invalid(why),
            TokenError::KeysUnavailable => Reason::KeysUnavailable.into(),
        })
}

/// The size of claims, to hold against [`MAX_TOKEN`].
pub(crate) fn json_length(claims: &Claims) -> usize {
    serde_json::to_vec(claims).map_or(usize::MAX, |json| json.len())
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
