//! The sections `[trust]`, `[issuers]`, `[transmitters]` and `[clients]`.

use std::collections::BTreeMap;

use rescind_schemas::{ClaimMap, Reaction, Secret, Span, Texts};
use serde::Deserialize;

use crate::LoginConfig;

/// From an event's or a signal's short name, or an event's URI, to what it does here.
pub type Reactions = BTreeMap<String, Reaction>;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Allows outbound URLs without TLS beyond loopback.
    pub allow_http: bool,
    /// PEM certificates to trust besides the system's.
    pub ca: Option<String>,
    pub key_refresh: Span,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    pub iss: String,
    pub jwks_uri: Option<String>,
    /// A JWK set's text, for a party that publishes none.
    pub jwks: Option<String>,
    pub audiences: Vec<String>,
    #[serde(default = "default_token_lifetime")]
    pub max_token_lifetime: Span,
    #[serde(default = "default_session_lifetime")]
    pub max_session_lifetime: Span,
    #[serde(default)]
    pub claims: ClaimMap,
    /// Claim values that mark another kind of token, such as an ID token.
    #[serde(default)]
    pub refuse_claims: BTreeMap<String, Texts>,
    /// How we log in at its introspection endpoint.
    pub client: Option<LoginConfig>,
    pub introspection_endpoint: Option<String>,
    pub revocation_endpoint: Option<String>,
    /// Whether the gate asks it about bearers that are no JWT.
    #[serde(default)]
    pub opaque_tokens: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TransmitterConfig {
    pub iss: String,
    pub jwks_uri: Option<String>,
    pub jwks: Option<String>,
    pub audiences: Vec<String>,
    /// The header that each push must carry.
    pub authorization: Option<Secret>,
    pub hmac_secret: Option<Secret>,
    /// A DNS name that the caller's TLS certificate must have.
    pub certificate_name: Option<String>,
    pub speaks_for: Option<Vec<String>>,
    #[serde(default)]
    pub reactions: Reactions,
    #[serde(default)]
    pub verify: Verify,
    #[serde(default)]
    pub strict: bool,
    pub max_age: Option<Span>,
    /// Members of a complex subject without which its event must be discarded.
    #[serde(default)]
    pub critical_subject_members: Vec<String>,
}

/// Which role checks a pushed SET's signature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verify {
    #[default]
    Ingest,
    Processor,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientConfig {
    /// What it logs in as, and what its tokens call it. By default, its name.
    pub client_id: Option<String>,
    pub secret: Option<Secret>,
    /// The keys of its private key JWTs, and the `aud` that those must have.
    pub jwks_uri: Option<String>,
    pub jwks: Option<String>,
    #[serde(default)]
    pub audiences: Vec<String>,
    pub certificate_name: Option<String>,
    /// It has no credential, so it may only revoke the tokens that it holds.
    #[serde(default)]
    pub public: bool,
    pub may: Vec<Permission>,
    pub speaks_for: Option<Vec<String>>,
    #[serde(default)]
    pub reactions: Reactions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Permission {
    Signal,
    Revoke,
    Introspect,
    /// Add subjects to streams, and remove them.
    Subscribe,
    Operate,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            allow_http: false,
            ca: None,
            key_refresh: Span::seconds(300),
        }
    }
}

fn default_token_lifetime() -> Span {
    Span::seconds(28 * 3600)
}

fn default_session_lifetime() -> Span {
    Span::days(30)
}

/// Whether a table's name is safe in a URL, a consumer group and a metric's label.
pub fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}
