//! Fetches events: manages SSF streams as their receiver, polls them, and reads senders' Kafka
//! topics. Whatever comes goes through ingest's admission, as a push does.
//!
//! In the Shared Signals Framework (SSF), a *transmitter* sends security event tokens (*SETs*) over
//! a *stream*. A stream is *declared* by a table of the configuration. It is *managed* if we create
//! it at the transmitter and keep it as declared, which is the job of its *keeper*.

mod access;
mod api;
mod backoff;
mod config;
mod declaration;
mod error;
mod health;
mod inbox;
mod inspect;
mod keeper;
mod lookup;
mod metrics;
mod poll;
mod receipt;
mod reconcile;
mod rule;
mod state;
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
