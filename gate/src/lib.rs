//! Decides on one request. [`decide`] is the core: a pure function of token, records, routes and time.

mod answer;
mod breaker;
mod check;
mod config;
mod decide;
mod gate;
mod introspection;
mod path;
mod policy;
mod standing;
mod token;
mod verdict;
mod watch;

pub use config::{Config, Route};
pub use decide::{Knowledge, decide};
pub use gate::Gate;
pub use policy::Policy;
pub use token::Token;
pub use verdict::{Ground, Reason, Refusal, Verdict};
pub use watch::Watch;
