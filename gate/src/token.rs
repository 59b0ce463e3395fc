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
    pub subject: Option<String>,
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
        let keys = identifiers.iter().map(|identifier| issuer.iss.key(identifier.kind, &identifier.id)).collect();
        let login = claims.get("auth_time").and_then(Seconds::from_event);
        let sub = || claim_texts(claims.get("sub")?).next().map(String::from);
        let subject = issuer.config.claims.first(Kind::User, &claims).or_else(sub);
        let authenticated_at = login.map_or(issued_at, |login| login.min(issued_at));
        Self { issuer, claims: claims.into(), jwt: None, identifiers, keys, issued_at, authenticated_at, subject }
    }

    /// Keeps the JWT that it was made from in place of its claims, which are larger and which few checks read.
    pub(crate) fn packed(self, jwt: Arc<str>) -> Self {
        Self { claims: OnceLock::new(), jwt: Some(jwt), ..self }
    }

    pub(crate) fn claims(&self) -> &Claims {
        let read_again = || Some(Jwt::parse(self.jwt.as_ref()?).ok()?.unverified_claims().clone());
        self.claims.get_or_init(|| read_again().unwrap_or_default())
    }

    /// Adds an identifier that its claims may not give.
    pub(crate) fn also_known_as(&mut self, identifier: Identifier) {
        if !self.identifiers.contains(&identifier) {
            self.keys.push(self.issuer.iss.key(identifier.kind, &identifier.id));
            self.identifiers.push(identifier);
        }
    }

    /// Whether a narrowed field concerns it.
    pub(crate) fn is_among(&self, only: &Only) -> bool {
        only.iter().all(|(kind, admitted)| {
            let mut carried = self.identifiers.iter().zip(&self.keys).filter(|(it, _)| it.kind == *kind).peekable();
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
