//! Decides on one request: may this token pass?
//!
//! A check has two steps. The [`Gate`] first finds out whose token it is, from its signature or by
//! asking its issuer. It then reads the blocklist's records for the token's identifiers, and hands
//! them to [`decide()`], a pure function of token, records, routes and time. Forward auth, Envoy's
//! gRPC, introspection and AuthZEN are four ways to ask for that one decision.

mod answer;
mod authenticator;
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
