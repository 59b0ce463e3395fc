//! The projector's settings.

use rescind_journal::Positions;
use serde::Deserialize;

/// The section `[projector]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// For each partition, the offset below which an operator has accepted that commands are gone.
    pub accept_missing: Positions,
}
