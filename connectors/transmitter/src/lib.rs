//! Rescind as an SSF transmitter: it passes what it has enforced on to receivers, as signed events.
//!
//! [`Push`] is the destination of an action with `kind = "ssf"`, and runs in the projector role.
//! A [`Publication`] gives receivers the keys, and is served by the ingest role.

mod config;
mod publication;
mod push;
mod required;
mod statement;
mod subject;

pub use self::{
    config::SsfConfig,
    publication::{Api, Publication},
    push::Push,
};
