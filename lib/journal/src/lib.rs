//! The durable log behind one small trait, and the one consumer loop.

mod ahead;
mod blocking;
mod config;
mod deliveries;
pub mod doctor;
mod follow;
mod health;
mod inbox;
mod kafka;
mod lag;
mod log;
mod open;
mod progress;
mod properties;
mod retention;
mod scan;
mod seal;
mod sqlite;
mod trimmed;
mod waiting;

use blocking::blocking;
pub use config::{Config, JournalKind};
pub use deliveries::{Deliveries, Tally, action_group};
pub use follow::{Consumer, Failure, follow, report_lost};
pub use health::Health;
pub use inbox::{Inbox, InboxRecord};
pub use lag::{ConsumerGroup, report_lag};
pub use log::{
    Appended, Batch, Commit, Commits, Draft, Entry, Error, Journal, Log, MAX_VALUE, Membership,
    Placement, Positions, Reader, Unreadable,
};
pub use open::{attach, open, open_patiently, topics};
pub use progress::{OlderProcessors, PROCESSOR_GROUP, Progress, RETRIER_GROUP};
pub use retention::{Create, TopicReport};
pub use scan::Scan;
pub use seal::{Doubt, Edges, Extent, Seal, Shrunk, Standing};
pub use trimmed::Trimmed;
pub use waiting::{WAITING, WaitingRoom};
