//! Applies commands to blocklists, and keeps each one's checkpoint. Runs the actions.

pub mod actions;
mod change;
mod metrics;
mod projection;
mod recovery;
mod retention;
mod rounds;
mod service;
mod shards;
mod takeover;
mod target;

pub use service::Projector;
pub use target::{Config, Target};
