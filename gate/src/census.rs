//! Which kinds of identifier recent tokens carry, and how those look.
//!
//! An order for `--user jane` is stored and enforced, and stops nobody if tokens know her by a UUID.
//! Only a gate sees the tokens, so it keeps the counts by which the commands warn of that. It counts
//! a token when it first verifies it, and keeps no identifier.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
};

use parking_lot::Mutex;
use rescind_schemas::{Kind, is_guid};
use rescind_trust::Parties;
use serde::{Deserialize, Serialize};

use crate::Token;

/// Counts cover the last one to two generations of this many tokens.
const GENERATION: u32 = 5000;
/// Fewer tokens than this prove nothing.
const ENOUGH_TOKENS: u32 = 20;

pub(crate) struct Census(HashMap<String, Mutex<Generations>>);

#[derive(Default)]
struct Generations {
    current: Counts,
    previous: Counts,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    tokens: u32,
    /// How many identifiers there were, by kind and then by shape.
    identifiers: [[u32; Shape::ALL.len()]; Kind::ALL.len()],
}

/// What `GET /v1/tokens` answers.
#[derive(Debug, Serialize, Deserialize)]
pub struct CensusReport {
    /// By each issuer's name.
    pub issuers: BTreeMap<String, IssuerCensus>,
}

/// What one issuer's recent tokens carry.
#[derive(Debug, Serialize, Deserialize)]
pub struct IssuerCensus {
    /// How many tokens the counts cover.
    pub tokens: u32,
    pub(crate) kinds: BTreeMap<Kind, KindCensus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct KindCensus {
    /// The claims that are mapped to the kind.
    pub claims: Vec<String>,
    /// How many identifiers had each shape. It is empty if no token carried the kind.
    pub shapes: BTreeMap<Shape, u32>,
}

/// How an id looks. The classes are coarse, since a warning that is often wrong gets ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Shape {
    Uuid,
    Address,
    Number,
    Uri,
    /// Such as `auth0|64f1c2`.
    Prefixed,
    /// A long run of letters and digits that a machine made up.
    Code,
    /// What stands in for a missing token id.
    Hash,
    Name,
}

/// Why an identifier probably matches no token.
#[derive(Debug)]
pub struct Doubt<'a> {
    issuer: &'a str,
    tokens: u32,
    kind: Kind,
    seen: &'a KindCensus,
    shape: Shape,
}

impl Census {
    pub fn new(parties: &Parties) -> Self {
        let issuers = parties.issuers().iter();
        Self(
            issuers
                .map(|issuer| (issuer.name.clone(), Mutex::default()))
                .collect(),
        )
    }

    pub fn count(&self, token: &Token) {
        // A sample is as good, so no check waits for another's turn.
        let Some(mut generations) = self.0.get(&token.issuer.name).and_then(Mutex::try_lock) else {
            return;
        };
        if generations.current.tokens == GENERATION {
            generations.previous = std::mem::take(&mut generations.current);
        }
        let counts = &mut generations.current;
        counts.tokens += 1;
        for identifier in &token.identifiers {
            counts.identifiers[identifier.kind as usize][Shape::of(&identifier.id) as usize] += 1;
        }
    }

    pub fn report(&self, parties: &Parties) -> CensusReport {
        let mut issuers = BTreeMap::new();
        for issuer in parties.issuers() {
            let Some(generations) = self.0.get(&issuer.name) else {
                continue;
            };
            let both = {
                let generations = generations.lock();
                [generations.current, generations.previous]
            };
            let mut kinds = BTreeMap::new();
            for kind in Kind::ALL {
                if kind == Kind::Issuer || !issuer.config.claims.maps(kind) {
                    continue;
                }
                let count = |shape| both.iter().map(|counts| counts.of(kind, shape)).sum();
                let mut shapes = BTreeMap::from(Shape::ALL.map(|shape| (shape, count(shape))));
                shapes.retain(|_, count| *count > 0);
                let claims = issuer.config.claims.names(kind).to_vec();
                kinds.insert(kind, KindCensus { claims, shapes });
            }
            let tokens = both.iter().map(|counts| counts.tokens).sum();
            issuers.insert(issuer.name.clone(), IssuerCensus { tokens, kinds });
        }
        CensusReport { issuers }
    }
}

impl Counts {
    fn of(&self, kind: Kind, shape: Shape) -> u32 {
        self.identifiers[kind as usize][shape as usize]
    }
}

impl CensusReport {
    /// A doubt about an identifier at these issuers, unless one of them has tokens that it could match.
    pub fn doubt(&self, issuers: &[impl AsRef<str>], kind: Kind, id: &str) -> Option<Doubt<'_>> {
        let shape = Shape::of(&kind.canonical(id));
        let mut doubt = None;
        for name in issuers {
            let Some((issuer, census)) = self.issuers.get_key_value(name.as_ref()) else {
                continue;
            };
            let Some(seen) = census.kinds.get(&kind) else {
                continue;
            };
            if seen.shapes.contains_key(&shape) {
                return None;
            }
            if census.tokens >= ENOUGH_TOKENS {
                doubt.get_or_insert(Doubt {
                    issuer,
                    tokens: census.tokens,
                    kind,
                    seen,
                    shape,
                });
            }
        }
        doubt
    }
}

impl Doubt<'_> {
    /// The setting that says which claims carry the kind.
    pub fn setting(&self) -> String {
        format!("issuers.{}.claims.{}", self.issuer, self.kind)
    }
}

impl fmt::Display for Doubt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            issuer,
            tokens,
            kind,
            seen,
            shape,
        } = self;
        let claims: Vec<_> = seen
            .claims
            .iter()
            .map(|claim| format!("`{claim}`"))
            .collect();
        let claims = claims.join(" or ");
        if seen.shapes.is_empty() {
            return write!(
                f,
                "none of the last {tokens} tokens of {issuer} has its {kind} in {claims}"
            );
        }
        let theirs: Vec<_> = seen.shapes.keys().map(|shape| shape.words()).collect();
        write!(
            f,
            "it looks like {}, but the last {tokens} tokens of {issuer} have {} for their {kind} ({claims})",
            shape.words(),
            theirs.join(" or "),
        )
    }
}

impl Shape {
    const ALL: [Self; 8] = [
        Self::Uuid,
        Self::Address,
        Self::Number,
        Self::Uri,
        Self::Prefixed,
        Self::Code,
        Self::Hash,
        Self::Name,
    ];

    fn of(id: &str) -> Self {
        if is_guid(id) {
            Self::Uuid
        } else if id.starts_with("sha256:") {
            Self::Hash
        } else if id.contains("://") || id.starts_with("urn:") {
            Self::Uri
        } else if id.contains('|') {
            Self::Prefixed
        } else if id.contains('@') {
            Self::Address
        } else if id.bytes().all(|byte| byte.is_ascii_digit()) {
            Self::Number
        } else if is_a_code(id) {
            Self::Code
        } else {
            Self::Name
        }
    }

    fn words(self) -> &'static str {
        match self {
            Self::Uuid => "a UUID",
            Self::Address => "an address",
            Self::Number => "a number",
            Self::Uri => "a URI",
            Self::Prefixed => "an id with a prefix",
            Self::Code => "a generated code",
            Self::Hash => "a hash",
            Self::Name => "a name",
        }
    }
}

/// Such as hex, an Okta id or base64url.
fn is_a_code(id: &str) -> bool {
    let has = |class: fn(&u8) -> bool| id.as_bytes().iter().any(class);
    if id.len() < 16 || has(|byte| !byte.is_ascii_alphanumeric() && !b"-_".contains(byte)) {
        return false;
    }
    let is_one_word = !has(|byte| b"-_".contains(byte));
    let has_both_cases = has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase);
    (is_one_word && has(u8::is_ascii_digit)) || (has_both_cases && id.len() >= 22)
}

#[cfg(test)]
mod tests {
    use rescind_schemas::Seconds;
    use rescind_trust::PartyTables;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn providers_ids_have_their_shapes() {
        for (id, shape) in [
            ("0B9D3E2C-1111-4222-8333-ABCDEFABCDEF", Shape::Uuid),
            ("jane@example.com", Shape::Address),
            ("110169484474386276334", Shape::Number),
            ("spiffe://example.org/cart", Shape::Uri),
            ("samlp|corp|jane@example.com", Shape::Prefixed),
            ("00u1a2b3c4D5e6F7g8h9", Shape::Code),
            ("HKZpfaHyWadeOouYlitjrI-KffTm222X5rrV3xDqfKQ", Shape::Code),
            ("maximiliane.oberhausen-schmidt", Shape::Name),
            ("user-3", Shape::Name),
        ] {
            assert_eq!(Shape::of(id), shape, "{id}");
        }
    }

    #[test]
    fn a_doubt_needs_enough_tokens_and_old_tokens_are_forgotten() {
        let issuers = json!({"corp": {"iss": "https://idp.example.com", "audiences": ["api"]}});
        let tables = PartyTables {
            issuers: serde_json::from_value(issuers).unwrap(),
            ..PartyTables::default()
        };
        let parties = Parties::new(&Default::default(), tables).unwrap();
        let census = Census::new(&parties);
        let see = |times, claims: Value| {
            let claims = claims.as_object().unwrap().clone();
            let token = Token::new(parties.issuers()[0].clone(), claims, Seconds(0), || None);
            for _ in 0..times {
                census.count(&token);
            }
        };
        let doubts = |kind, id| census.report(&parties).doubt(&["corp"], kind, id).is_some();

        see(
            ENOUGH_TOKENS - 1,
            json!({"sub": "17", "groups": ["admins"]}),
        );
        assert!(!doubts(Kind::User, "jane"));
        see(1, json!({"sub": "18"}));
        assert!(doubts(Kind::User, "jane") && doubts(Kind::Device, "laptop"));
        assert!(!doubts(Kind::User, "19") && !doubts(Kind::Group, "staff"));
        see(2 * GENERATION, json!({"sub": "18"}));
        assert!(doubts(Kind::Group, "staff"));
    }
}
