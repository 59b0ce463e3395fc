//! Decides on one request. [`decide`] is the core: a pure function of token, records, routes and time.

mod answer;
mod authzen;
mod bearer;
mod census;
mod check;
mod config;
mod decide;
mod envoy;
mod gate;
mod holds;
mod introspection;
mod latest;
mod lookups;
mod opaque;
mod openapi;
mod path;
mod policy;
mod routes;
mod rule;
mod standing;
mod token;
#[cfg(test)]
mod vectors;
mod verdict;

pub use census::{CensusReport, Doubt};
pub use config::{Config, Route};
pub use decide::decide;
pub use gate::Gate;
pub use holds::{Hold, HoldKind, LookupError};
pub use lookups::{HoldQuery, Lookups, MAX_HOLD_QUERIES, look_up_holds};
pub use openapi::Api;
pub use policy::Policy;
pub use token::Token;
pub use verdict::{Ground, Reason, Refusal, Verdict};
