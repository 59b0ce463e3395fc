//! The sections `[trust]`, `[issuers]`, `[transmitters]` and `[clients]`.

use std::collections::BTreeMap;

use rescind_schemas::{AssuranceLevels, ClaimMap, Kind, Reaction, Secret, Span, Texts};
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
    /// A copy of `gate.assurance_levels`, by which the processor tells a rise from a fall.
    #[serde(skip)]
    pub assurance_levels: AssuranceLevels,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    pub iss: String,
    /// Other spellings of `iss`.
    #[serde(default)]
    pub aliases: Vec<String>,
    /// Which tenants may fill `{tenantid}` in `iss`. By default, all.
    pub tenants: Option<Vec<String>>,
    pub jwks_uri: Option<String>,
    /// A JWK set's text, for a party that publishes none.
    pub jwks: Option<String>,
    /// The `Authorization` header for fetching keys and discovery.
    pub jwks_authorization: Option<Secret>,
    pub audiences: Vec<String>,
    /// The claim that must name one of `audiences`.
    #[serde(default = "default_audience_claim")]
    pub audience_claim: String,
    /// The kinds of identifier that every token must carry.
    #[serde(default)]
    pub require: Vec<Kind>,
    /// How long before its real issue a token is dated.
    pub backdated_by: Option<Span>,
    /// The kinds whose ids compare without regard to letter case.
    #[serde(default)]
    pub ignore_case: Vec<Kind>,
    /// Ids that start with one of these keep their case all the same.
    #[serde(default)]
    pub exact_prefixes: Vec<String>,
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
    /// Its access tokens are all JWTs, so any other token of its own is a refresh token.
    #[serde(default)]
    pub jwt_access_tokens: bool,
    /// It describes some tokens only to the client that holds them.
    #[serde(default)]
    pub introspect_as_caller: bool,
    #[serde(default)]
    pub assertion_audience: AssertionAudience,
}

/// The `aud` of the private key JWTs with which we log in at an issuer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AssertionAudience {
    #[default]
    Issuer,
    /// The URL that is called.
    Endpoint,
    #[serde(untagged)]
    Given(String),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TransmitterConfig {
    pub iss: String,
    #[serde(default)]
    pub aliases: Vec<String>,
    pub jwks_uri: Option<String>,
    pub jwks: Option<String>,
    pub jwks_authorization: Option<Secret>,
    pub audiences: Vec<String>,
    /// Its earlier names in the configuration.
    #[serde(default)]
    pub former_names: Vec<String>,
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
    /// Members of a complex subject whose ids are the sender's own, and mean nothing in a token.
    #[serde(default)]
    pub ignore_members: Vec<String>,
    /// Values of `credential_type` for which a `credential-change` is only recorded.
    #[serde(default)]
    pub ignore_credential_types: Vec<String>,
    /// It may go on issuing tokens for a session that one of its logout tokens has named.
    #[serde(default)]
    pub reuses_sessions: bool,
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
    /// Its earlier names in the configuration.
    #[serde(default)]
    pub former_names: Vec<String>,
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
            assurance_levels: AssuranceLevels::default(),
        }
    }
}

fn default_audience_claim() -> String {
    "aud".into()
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
