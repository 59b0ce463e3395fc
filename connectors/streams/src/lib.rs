//! Fetches events: manages SSF streams as their receiver, polls them, and reads senders' Kafka
//! topics. Whatever comes goes through ingest's admission, as a push does.

mod access;
mod api;
mod backoff;
mod config;
mod error;
mod inbox;
mod inspect;
mod keeper;
mod metrics;
mod poll;
mod reconcile;
mod rule;
mod stream;
mod streams;
mod subjects;
mod verification;
mod wire;

pub use config::StreamConfig;
pub use error::StreamError;
pub use stream::Stream;
pub use streams::Streams;
pub use subjects::{Api, subject_routes};
pub use wire::{Configuration, Metadata, Status};
