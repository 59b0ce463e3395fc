//! Which claims of an access token carry which kind of identifier.

use std::{borrow::Cow, collections::BTreeMap};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

use crate::Kind;

/// A JSON object: a token's claims, or an event's members.
pub type Claims = serde_json::Map<String, Value>;

/// How deep outside JSON may nest, with room left for the messages that quote it: parsers stop at 128.
pub const MAX_DEPTH: usize = 64;

/// An issuer's `claims` setting, laid over the defaults.
#[derive(Clone, Debug)]
pub struct ClaimMap(BTreeMap<Kind, Vec<String>>);

/// One identifier that a token carries, in its canonical spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identifier {
    /// What the claim that carries it is mapped to.
    pub kind: Kind,
    /// Empty only for the issuer itself.
    pub id: String,
    /// Whose it is: 0 for the token's subject, 1 and up for the actors of a delegation chain.
    pub party: usize,
}

impl ClaimMap {
    /// Whether this issuer's tokens can carry that kind of identifier at all.
    pub fn maps(&self, kind: Kind) -> bool {
        matches!(kind, Kind::Token | Kind::Issuer) || !self.names(kind).is_empty()
    }

    /// Every identifier in `claims`. `fingerprint` stands in for a missing token id.
    pub fn identify(
        &self,
        claims: &Claims,
        fingerprint: impl FnOnce() -> Option<String>,
    ) -> Vec<Identifier> {
        let mut found = vec![Identifier {
            kind: Kind::Issuer,
            id: String::new(),
            party: 0,
        }];
        for (&kind, names) in &self.0 {
            for name in names {
                for (party, value) in values_by_party(claims, name) {
                    for id in canonical_ids(kind, value) {
                        let identifier = Identifier { kind, id, party };
                        if !found.contains(&identifier) {
                            found.push(identifier);
                        }
                    }
                }
            }
        }
        let has_token_id = found
            .iter()
            .any(|identifier| identifier.kind == Kind::Token);
        if !has_token_id && let Some(id) = fingerprint() {
            found.push(Identifier {
                kind: Kind::Token,
                id,
                party: 0,
            });
        }
        found
    }

    /// The subject's own first identifier of that kind.
    pub fn first(&self, kind: Kind, claims: &Claims) -> Option<String> {
        let own = self
            .names(kind)
            .iter()
            .filter(|name| !name.starts_with("act."));
        own.filter_map(|name| claim(claims, name))
            .flat_map(claim_texts)
            .find(|id| !id.is_empty())
            .map(Cow::into_owned)
    }

    /// Maps one more claim to a kind.
    pub fn add(&mut self, kind: Kind, name: &str) {
        let names = self.0.entry(kind).or_default();
        if !names.iter().any(|known| known == name) {
            names.push(name.into());
        }
    }

    /// The claims that carry that kind.
    pub fn names(&self, kind: Kind) -> &[String] {
        self.0.get(&kind).map_or(&[], Vec::as_slice)
    }
}

impl Default for ClaimMap {
    fn default() -> Self {
        let defaults: [(Kind, &[&str]); 9] = [
            (Kind::User, &["sub", "act.sub"]),
            (Kind::Email, &["email", "sub"]),
            (Kind::Phone, &["phone_number"]),
            (Kind::Session, &["sid"]),
            (Kind::Token, &["jti"]),
            (Kind::Device, &["device_id"]),
            (Kind::Application, &["client_id", "azp"]),
            (Kind::Grant, &["grant_id"]),
            (Kind::Group, &["groups"]),
        ];
        Self(
            defaults
                .into_iter()
                .map(|(kind, names)| (kind, names.iter().map(|&name| name.into()).collect()))
                .collect(),
        )
    }
}

impl<'de> Deserialize<'de> for ClaimMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut map = Self::default();
        for (kind, Texts(names)) in BTreeMap::<Kind, Texts>::deserialize(deserializer)? {
            if kind == Kind::Issuer {
                return Err(D::Error::custom("`issuer` is always the claim `iss`"));
            }
            map.0.insert(kind, names);
        }
        Ok(map)
    }
}

/// A setting that is one value or a list of them, each as the text that a claim compares by.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Texts(pub Vec<String>);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let texts: Vec<String> = claim_texts(&value).map(String::from).collect();
        if texts.len() != value.as_array().map_or(1, Vec::len) {
            return Err(D::Error::custom("expected a string, or a list of strings"));
        }
        Ok(Self(texts))
    }
}

/// A claim by its exact name, or else by a dotted path such as `realm_access.roles`.
pub fn claim<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    if let Some(value) = claims.get(name) {
        return Some(value);
    }
    // A name may have dots of its own, as a URL does, so each dot is tried in turn.
    for (dot, _) in name.match_indices('.') {
        if let Some(Value::Object(outer)) = claims.get(&name[..dot])
            && let Some(value) = claim(outer, &name[dot + 1..])
        {
            return Some(value);
        }
    }
    None
}

/// A claim's values as text: a number or boolean as it is written, an array by its elements.
pub fn claim_texts(value: &Value) -> impl Iterator<Item = Cow<'_, str>> {
    let elements = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    elements.iter().filter_map(|element| match element {
        Value::String(text) => Some(text.as_str().into()),
        Value::Number(_) | Value::Bool(_) => Some(element.to_string().into()),
        _ => None,
    })
}

/// Whether arrays and objects lie at most `depth` deep in `value`.
pub fn nests_within(value: &Value, depth: usize) -> bool {
    match value {
        Value::Array(elements) => {
            depth > 0 && elements.iter().all(|inner| nests_within(inner, depth - 1))
        }
        Value::Object(members) => {
            depth > 0 && members.values().all(|inner| nests_within(inner, depth - 1))
        }
        _ => true,
    }
}

/// JSON from outside may start with a byte-order mark, which the parser would refuse.
pub fn without_bom(json: &[u8]) -> &[u8] {
    json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json)
}

/// The id of a token without a `jti`. A JWT's signature is left out, since ECDSA lets a holder alter it.
pub fn token_fingerprint(token: &str) -> String {
    let hashed = match token.rsplit_once('.') {
        Some((signed, _signature)) if is_jwt(token) => signed,
        _ => token,
    };
    format!("sha256:{}", hex::encode(digest(&SHA256, hashed.as_bytes())))
}

/// Whether it has three parts, and a JSON object for the first. An opaque token may have two dots as well.
pub fn is_jwt(token: &str) -> bool {
    if token.matches('.').count() != 2 {
        return false;
    }
    let encoded = token.split('.').next().unwrap_or_default();
    let Ok(header) = URL_SAFE_NO_PAD_INDIFFERENT.decode(encoded) else {
        return false;
    };
    matches!(without_bom(&header).trim_ascii(), [b'{', .., b'}'])
}

/// The identifiers in a claim's value. `sub` is mapped to `email` too, but counts only if it is one.
fn canonical_ids(kind: Kind, value: &Value) -> impl Iterator<Item = String> {
    claim_texts(value)
        .filter(move |text| kind != Kind::Email || text.contains('@'))
        .map(move |text| kind.canonical(&text).into_owned())
        .filter(|id| !id.is_empty())
}

/// A name under `act.` is looked for at every depth of the delegation chain.
fn values_by_party<'a>(claims: &'a Claims, name: &str) -> Vec<(usize, &'a Value)> {
    let Some(inner) = name.strip_prefix("act.") else {
        return claim(claims, name)
            .map(|value| (0, value))
            .into_iter()
            .collect();
    };
    let chain = std::iter::successors(Some(claims), |party| party.get("act")?.as_object());
    chain
        .enumerate()
        .skip(1)
        .filter_map(|(party, actor)| Some((party, claim(actor, inner)?)))
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn identify(map: Value, claims: Value) -> Vec<String> {
        let map: ClaimMap = serde_json::from_value(map).unwrap();
        let found = map.identify(claims.as_object().unwrap(), || Some("print".into()));
        found
            .iter()
            .skip(1)
            .map(|Identifier { kind, id, party }| format!("{kind} {id} {party}"))
            .collect()
    }

    #[test]
    fn defaults_cover_actors_numbers_arrays_and_spellings() {
        let claims = json!({
            "sub": "Jane@Example.com", "act": {"sub": 7, "act": {"sub": "agent"}},
            "phone_number": "+1 (206) 555", "groups": ["a", "b"],
        });
        let expected = [
            "user Jane@Example.com 0",
            "user 7 1",
            "user agent 2",
            "email jane@example.com 0",
            "phone 1206555 0",
            "group a 0",
            "group b 0",
            "token print 0",
        ];
        assert_eq!(identify(json!({}), claims), expected);
    }

    #[test]
    fn a_mapping_replaces_the_default_and_may_be_nested() {
        let map = json!({"user": "uid", "tenant": ["https://example.com/org.id"], "session": []});
        let claims = json!({"sub": "x", "uid": "u", "sid": "s", "jti": "j", "https://example.com/org": {"id": "t"}});
        assert_eq!(
            identify(map, claims),
            ["user u 0", "token j 0", "tenant t 0"]
        );
    }

    #[test]
    fn a_fingerprint_ignores_only_a_jwts_signature() {
        assert_eq!(token_fingerprint("e30.b.c"), token_fingerprint("e30.b.d"));
        assert_ne!(
            token_fingerprint("v4.local.one"),
            token_fingerprint("v4.local.two")
        );
        assert_ne!(token_fingerprint("ya29.one"), token_fingerprint("ya29.two"));
    }
}
