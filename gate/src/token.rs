//! A token, or bare claims, with all that a decision needs worked out once.

use std::sync::{Arc, OnceLock};

use rescind_schemas::{Claims, Identifier, Key, Kind, Only, Seconds, claim_texts};
use rescind_trust::{Jwt, TokenIssuer};

pub struct Token {
    pub issuer: Arc<TokenIssuer>,
    claims: OnceLock<Claims>,
    /// Where to read `claims` again, if they have been dropped.
    jwt: Option<Arc<str>>,
    pub identifiers: Vec<Identifier>,
    /// The blocklist's key for each identifier.
    pub keys: Vec<Key>,
    pub issued_at: Seconds,
    pub authenticated_at: Seconds,
    /// Its user, or else its `sub`.
    pub(crate) subject: Option<String>,
}

impl Token {
    /// `fingerprint` gives the id of a token whose claims have none.
    pub fn new(
        issuer: Arc<TokenIssuer>,
        claims: Claims,
        issued_at: Seconds,
        fingerprint: impl FnOnce() -> Option<String>,
    ) -> Self {
        let identifiers = issuer.config.claims.identify(&claims, fingerprint);
        let keys = identifiers
            .iter()
            .map(|identifier| issuer.iss.key(identifier.kind, &identifier.id))
            .collect();
        let login = claims.get("auth_time").and_then(Seconds::from_event);
        let sub = || claim_texts(claims.get("sub")?).next().map(String::from);
        let subject = issuer.config.claims.first(Kind::User, &claims).or_else(sub);
        let authenticated_at = login.map_or(issued_at, |login| login.min(issued_at));
        Self {
            issuer,
            claims: claims.into(),
            jwt: None,
            identifiers,
            keys,
            issued_at,
            authenticated_at,
            subject,
        }
    }

    /// Keeps the JWT that it was made from in place of its claims, which are larger and which few checks read.
    pub(crate) fn packed(self, jwt: Arc<str>) -> Self {
        Self {
            claims: OnceLock::new(),
            jwt: Some(jwt),
            ..self
        }
    }

    pub(crate) fn claims(&self) -> &Claims {
        let read_again = || {
            Some(
                Jwt::parse(self.jwt.as_ref()?)
                    .ok()?
                    .unverified_claims()
                    .clone(),
            )
        };
        self.claims.get_or_init(|| read_again().unwrap_or_default())
    }

    /// Adds an identifier that its claims may not give.
    pub(crate) fn also_known_as(&mut self, identifier: Identifier) {
        if !self.identifiers.contains(&identifier) {
            self.keys
                .push(self.issuer.iss.key(identifier.kind, &identifier.id));
            self.identifiers.push(identifier);
        }
    }

    /// Whether a narrowed field concerns it.
    pub(crate) fn is_among(&self, only: &Only) -> bool {
        only.iter().all(|(kind, admitted)| {
            let mut carried = self
                .identifiers
                .iter()
                .zip(&self.keys)
                .filter(|(it, _)| it.kind == *kind)
                .peekable();
            match carried.peek() {
                None => admitted.contains(&None),
                Some(_) => carried.any(|(_, key)| admitted.contains(&Some(*key))),
            }
        })
    }

    pub(crate) fn issuer_key(&self) -> Key {
        // `identify` puts the issuer first.
        self.keys[0]
    }
}

#[cfg(test)]
mod tests {
    use rescind_trust::{Directory, Parties, Signer};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_packed_token_drops_its_claims_and_reads_the_same_ones_again() {
        let issuers = json!({"corp": {"iss": "https://idp.example.com", "audiences": ["api"]}});
        let parties = Parties {
            issuers: serde_json::from_value(issuers).unwrap(),
            ..Parties::default()
        };
        let issuer = Directory::new(&Default::default(), parties)
            .unwrap()
            .issuers()[0]
            .clone();
        let claims = json!({"sub": "jané", "sid": "s-1", "auth_time": 1_700_000_000, "realm": {"roles": ["admin"]}});
        let jwt = Signer::generate().unwrap().sign("at+jwt", &claims).unwrap();

        let token = Token::new(
            issuer,
            claims.as_object().unwrap().clone(),
            Seconds(1_700_000_060),
            || None,
        );
        assert_eq!(json!(token.claims()), claims);
        let keys = token.keys.clone();

        let packed = token.packed(jwt.into());
        assert!(packed.claims.get().is_none());
        assert_eq!(packed.keys, keys);
        assert_eq!(
            (packed.subject.as_deref(), packed.authenticated_at),
            (Some("jané"), Seconds(1_700_000_000))
        );
        assert_eq!(json!(packed.claims()), claims);
    }
}
