//! Whether what a blocklist says, and above all what it does not say, can be believed.

mod belief;
mod breaker;
mod lifetimes;
mod watch;

pub use watch::{Knowledge, Limits, PROJECTOR_CLOCK_LEAD, Watch};
