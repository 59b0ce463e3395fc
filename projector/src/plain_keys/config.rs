//! An `[actions.NAME]` with `kind = "plain_keys"`.

use rescind_schemas::{Span, setup::Mistakes};
use rescind_trust::Parties;
use serde::Deserialize;

/// Whose revocations are written as plain keys, and where.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlainKeysConfig {
    /// Only one, since the keys do not name it.
    pub(super) issuer: Option<String>,
    pub(super) redis: Option<rescind_blocklist::Config>,
    pub(super) revocation_lifetime: Option<Span>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum BrokenRule {
    #[error("plain keys cannot be written atomically to a cluster")]
    Cluster,
    #[error("is longer than the issuer's max_token_lifetime")]
    OutlastsItsRecord,
}

impl PlainKeysConfig {
    /// Checks what is given, and demands no secret.
    pub fn check(&self, parties: &Parties) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        mistakes.note(parties.issuer_for_a_table(self.issuer.as_deref()));
        if self
            .redis
            .as_ref()
            .is_some_and(|redis| !redis.cluster_nodes.is_empty())
        {
            mistakes.add("redis.cluster_nodes", BrokenRule::Cluster);
        }
        mistakes.finish()
    }
}
