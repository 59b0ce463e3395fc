//! Every way in: admit, append, acknowledge.

mod admission;
mod backoff;
mod global_revocation;
mod identifier;
mod inbox;
mod logout;
mod openapi;
pub mod orders;
mod pasted;
mod poll;
mod problem;
mod push;
mod reach;
mod redaction;
mod revocation;
mod service;
mod signals;
mod streams;
mod transmitter;

pub use identifier::{Flawed, cleaned};
pub use openapi::Api;
pub use service::{Ingest, MAX_BODY};
pub use streams::{Configuration, Status, Stream, StreamError, Streams};
pub use transmitter::transmitter_routes;
