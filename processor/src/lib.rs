//! Validates and normalizes: from a received message to commands and an outcome.
//!
//! [`process`] is the core, and does no I/O. [`run`] feeds it from the journal.

mod bearers;
mod facts;
mod normalize;
mod output;
mod reaction;
mod retrier;
mod service;
mod undo;

pub use bearers::Bearers;
pub use normalize::process;
pub use service::run;
