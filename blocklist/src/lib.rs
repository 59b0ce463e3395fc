//! Blocklist stores behind one small trait. They know no event type.

mod store;

pub use store::{Blocklist, Error, Merge, Reading, ShardMerge, Store};
