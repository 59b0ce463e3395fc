//! Every way in: admit, append, acknowledge.

mod admission;
mod global_revocation;
mod logout;
mod openapi;
mod orders;
mod problem;
mod push;
mod revocation;
mod service;
mod signals;

pub use openapi::Api;
pub use service::Ingest;
