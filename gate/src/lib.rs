//! Decides on one request. [`decide`] is the core: a pure function of token, records, routes and time.

mod answer;
mod authzen;
mod bearer;
mod belief;
mod breaker;
mod census;
mod check;
mod config;
mod decide;
mod envoy;
mod gate;
mod holds;
mod introspection;
mod latest;
mod opaque;
mod openapi;
mod path;
mod policy;
mod standing;
mod token;
#[cfg(test)]
mod vectors;
mod verdict;
mod watch;

pub use census::{CensusReport, Doubt};
pub use config::{Config, Route};
pub use decide::{Knowledge, decide};
pub use gate::Gate;
pub use holds::{Hold, HoldKind, LookupError};
pub use openapi::Api;
pub use policy::Policy;
pub use token::Token;
pub use verdict::{Ground, Reason, Refusal, Verdict};
pub use watch::Watch;
