//! Turns commands into state: blocklists with their checkpoints, and plain keys.
//!
//! Start with `projection.rs`, which says why a lost blocklist never permits.

mod change;
mod config;
mod kept;
mod metrics;
mod plain_keys;
mod projection;
mod recovery;
mod retention;
mod rounds;
mod service;
mod shards;
mod takeover;

pub use config::Config;
pub use kept::{NamedBlocklist, projector_group};
pub use plain_keys::{PlainKeys, PlainKeysConfig, UnsafePlainKeys};
pub use service::Projector;
