//! The section `[gate]`, but for its listener.

use std::{collections::BTreeMap, num::NonZeroUsize, time::Duration};

use rescind_blocklist::Limits;
use rescind_schemas::{AssuranceLevels, Risk, Span, Texts};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Which of `[blocklists]` it reads, if not `[blocklist]`.
    pub blocklist: Option<String>,
    pub max_staleness: Span,
    /// Past it, every route but those that fail open refuses.
    pub stale_limit: Option<Span>,
    /// How long a check waits for the blocklist.
    pub(crate) timeout: Span,
    pub(crate) path_header: String,
    pub(crate) method_header: String,
    pub assurance_levels: AssuranceLevels,
    pub routes: Vec<Route>,
    /// Where callers reach it, for AuthZEN's metadata.
    pub(crate) public_url: Option<String>,
    pub(crate) opaque_tokens: OpaqueConfig,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct OpaqueConfig {
    /// How long an issuer's word that a token is active is taken.
    pub cache_for: Span,
    /// Calls in flight, to each issuer.
    pub max_calls: NonZeroUsize,
    /// What each issuer's tokens start with, by its name.
    pub prefixes: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub path: String,
    /// Empty means all.
    #[serde(default)]
    pub methods: Vec<String>,
    /// Refuses while the blocklist is stale.
    #[serde(default)]
    pub sensitive: bool,
    /// Permits while the blocklist is unavailable.
    #[serde(default)]
    pub fail_open: bool,
    pub min_assurance: Option<String>,
    #[serde(default)]
    pub compliant_device: bool,
    pub max_risk: Option<Risk>,
    /// The token must have every value that is listed.
    #[serde(default)]
    pub require_claims: BTreeMap<String, Texts>,
}

impl Config {
    /// What a gate with these settings puts up with from its blocklist.
    pub fn blocklist_limits(&self) -> Limits {
        Limits {
            max_staleness: self.max_staleness.0,
            deadline: self.timeout.0,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            blocklist: None,
            max_staleness: Span::seconds(30),
            stale_limit: None,
            // Envoy gives up after 200 ms.
            timeout: Span(Duration::from_millis(150)),
            path_header: "X-Forwarded-Uri".into(),
            method_header: "X-Forwarded-Method".into(),
            assurance_levels: AssuranceLevels::default(),
            routes: Vec::new(),
            public_url: None,
            opaque_tokens: OpaqueConfig::default(),
        }
    }
}

impl Default for OpaqueConfig {
    fn default() -> Self {
        let max_calls = NonZeroUsize::new(64).unwrap_or(NonZeroUsize::MIN);
        Self {
            cache_for: Span::seconds(60),
            max_calls,
            prefixes: BTreeMap::new(),
        }
    }
}
