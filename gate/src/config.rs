//! The section `[gate]`, but for its listener.

use std::{collections::BTreeMap, num::NonZeroUsize, time::Duration};

use rescind_blocklist::Limits;
use rescind_schemas::{AssuranceLevels, Risk, Span, Texts};
use serde::Deserialize;

/// The settings of `[gate]`, as they are written. Building a gate checks them.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Which of `[blocklists]` it reads, if not `[blocklist]`.
    pub blocklist: Option<String>,
    /// How far behind the blocklist may be before sensitive routes refuse.
    pub max_staleness: Span,
    /// Past it, every route but those that fail open refuses.
    pub(crate) stale_limit: Option<Span>,
    /// How long a check waits for the blocklist.
    pub(crate) timeout: Span,
    pub(crate) path_header: String,
    pub(crate) method_header: String,
    /// The values of `acr`, from the weakest to the strongest.
    pub assurance_levels: AssuranceLevels,
    /// Their order does not matter: the longest prefix applies.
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

/// What the requests under one path need, beyond a token that is not revoked.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub(crate) path: String,
    /// Empty means all.
    #[serde(default)]
    pub(crate) methods: Vec<String>,
    /// Refuses while the blocklist is stale.
    #[serde(default)]
    pub sensitive: bool,
    /// Permits while the blocklist is unavailable.
    #[serde(default)]
    pub(crate) fail_open: bool,
    pub(crate) min_assurance: Option<String>,
    #[serde(default)]
    pub(crate) compliant_device: bool,
    pub(crate) max_risk: Option<Risk>,
    /// The token must have every value that is listed.
    #[serde(default)]
    pub(crate) require_claims: BTreeMap<String, Texts>,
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
