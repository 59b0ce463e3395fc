//! The section `[gate]`, but for its listener.

use std::{collections::BTreeMap, time::Duration};

use rescind_schemas::{Risk, Span, Texts};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Which of `[blocklists]` it reads, if not `[blocklist]`.
    pub blocklist: Option<String>,
    pub max_staleness: Span,
    /// How long a check waits for the blocklist.
    pub timeout: Span,
    pub path_header: String,
    pub method_header: String,
    /// From the weakest up. Each is a name, or a list of names for one level.
    pub assurance_levels: Vec<Texts>,
    pub routes: Vec<Route>,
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

impl Default for Config {
    fn default() -> Self {
        Self {
            blocklist: None,
            max_staleness: Span::seconds(30),
            // Envoy gives up after 200 ms.
            timeout: Span(Duration::from_millis(150)),
            path_header: "X-Forwarded-Uri".into(),
            method_header: "X-Forwarded-Method".into(),
            assurance_levels: (1..=3)
                .map(|level| Texts(vec![format!("aal{level}"), format!("nist-aal{level}")]))
                .collect(),
            routes: Vec::new(),
        }
    }
}
