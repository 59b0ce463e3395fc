//! Applies commands to blocklists, and keeps each one's checkpoint.

mod metrics;
mod projection;
mod retention;
mod rounds;
mod service;

pub use service::{Config, Projector, Target};
