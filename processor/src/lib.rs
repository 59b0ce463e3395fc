//! Validates and normalizes: from a received message to commands and an outcome.
//!
//! [`process`] is the core, and does no I/O. [`run`] feeds it from the journal, and
//! [`Reconciler`] finds out whether it has missed anything.
//!
//! Throughout, a *lane* is one partition of one topic.

mod acceptance;
mod arrival;
mod bearers;
mod context;
pub mod doctor;
mod facts;
mod intake;
mod normalize;
mod output;
mod processing;
mod reaction;
mod reconcile;
mod resumption;
mod retrier;
mod sealer;
mod service;
mod undo;

pub use acceptance::{Accepted, accept_losses};
pub use bearers::UsedBearers;
pub use context::Context;
pub use processing::process;
pub use reconcile::{Differences, Mode, ReconcileError, Reconciler};
pub use service::{catch_up, run};
