//! Applies commands to blocklists, and keeps each one's checkpoint. Runs the actions.

pub mod actions;
mod change;
mod metrics;
mod projection;
mod retention;
mod rounds;
mod service;

pub use service::{Config, Projector, Target};
