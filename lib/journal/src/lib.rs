//! The durable log behind one small trait, [`Log`], and the one consumer loop, [`follow()`].
//!
//! The *journal* is that log: Kafka, or SQLite when embedded. Topics, partitions, offsets and
//! consumer groups mean what they do in Kafka. Three more words are used throughout:
//!
//! - A *lane* is one partition of one topic.
//! - An *entry* is one item in a lane, and a *draft* is one that is yet to be appended.
//! - A *seal* is what the processor commits with an offset so that others can believe it: see
//!   [`Seal`].

mod ahead;
mod backwards;
mod blocking;
mod checkup;
mod config;
mod deliveries;
pub mod doctor;
mod draft;
mod entry;
mod error;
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
mod vitals;
mod waiting;

pub use backwards::Backwards;
pub use config::{Config, JournalKind};
pub use deliveries::{Deliveries, Tally, action_group, action_vitals};
pub use draft::{Draft, MAX_VALUE, Placement};
pub use entry::{Entry, Unreadable};
pub use error::Error;
pub use follow::{Consumer, Failure, follow, report_lost};
pub use health::Health;
pub use inbox::{Inbox, InboxNews, InboxRecord};
pub use lag::{ConsumerGroup, report_lag};
pub use log::{Appended, Batch, Commit, Commits, Journal, Log, Membership, Positions, Reader};
pub use open::{attach, open, open_patiently, topics};
pub use progress::{OlderProcessors, PROCESSOR_GROUP, Progress, RETRIER_GROUP};
pub use retention::{Create, TopicReport};
pub use scan::Scan;
pub use seal::{Doubt, Edges, Extent, Seal, Shrunk, Standing};
pub use trimmed::Trimmed;
pub use vitals::{Condition, ConnectorKind, Sign, Verdict, Verdicts, Vitals, export_vitals};
pub use waiting::{WAITING, WaitingRoom};
