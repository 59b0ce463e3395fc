//! The durable log behind one small trait, and the one consumer loop.

mod follow;
mod log;
mod scan;

pub use follow::{Consumer, Failure, follow};
pub use log::{Batch, Draft, Entry, Error, Journal, Log, Membership, Positions, Reader, Route};
pub use scan::Scan;
