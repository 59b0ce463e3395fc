//! The durable log behind one small trait, and the one consumer loop.

mod ahead;
mod config;
mod follow;
mod inbox;
mod kafka;
mod log;
mod progress;
mod retention;
mod scan;
mod seal;
mod sqlite;
mod trimmed;
mod waiting;

use std::{sync::Arc, time::Duration};

use rescind_schemas::Finding;

pub use config::{Config, JournalKind};
pub use follow::{Consumer, Failure, follow, report_lost};
pub use inbox::{Inbox, InboxRecord};
pub use log::{
    Appended, Batch, Commit, Commits, Draft, Entry, Error, Journal, Log, MAX_VALUE, Membership,
    Positions, Reader, Route,
};
pub use progress::{OlderProcessors, PROCESSOR_GROUP, Progress, RETRIER_GROUP};
pub use retention::{Create, TopicReport};
pub use scan::Scan;
pub use seal::{Doubt, Edges, Extent, Seal, Shrunk, Standing};
pub use trimmed::Trimmed;
pub use waiting::{WAITING, WaitingRoom};

use crate::{kafka::Kafka, retention::Retention, sqlite::Sqlite};

/// The journal for a service, which it refuses if revocations could be lost in it.
///
/// `horizon` is the longest time that an expiring command matters.
pub async fn open(config: &Config, horizon: Duration) -> Result<Journal, Error> {
    let retention = Retention::new(config, horizon);
    Ok(match config.kind {
        JournalKind::Embedded => Arc::new(Sqlite::open(&config.path, retention).await?),
        JournalKind::Kafka => Arc::new(Kafka::open(config, retention).await?),
    })
}

/// The journal for an operator's tool. It creates nothing, checks no settings and runs no retention.
pub async fn attach(config: &Config) -> Result<Journal, Error> {
    Ok(match config.kind {
        JournalKind::Embedded => Arc::new(Sqlite::attach(&config.path).await?),
        JournalKind::Kafka => Arc::new(Kafka::attach(config).await?),
    })
}

/// Describes and checks every topic, after making those that `create` allows.
pub async fn topics(
    config: &Config,
    horizon: Duration,
    create: Create,
) -> Result<Vec<TopicReport>, Error> {
    let retention = Retention::new(config, horizon);
    match config.kind {
        JournalKind::Embedded => {
            sqlite::topics(&config.path, retention, create != Create::Nothing).await
        }
        JournalKind::Kafka => Kafka::new(config).topics(retention, create).await,
    }
}

/// Whether the embedded journal's disk is full, or about to be.
pub fn disk_space(config: &Config) -> Option<Finding> {
    const LEAST: u64 = 1 << 20;
    const COMFORTABLE: u64 = 100 << 20;
    if config.kind != JournalKind::Embedded {
        return None;
    }
    let disk = rustix::fs::statvfs(&config.path).ok()?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    (free < COMFORTABLE).then(|| Finding {
        fault: free < LEAST,
        problem: format!(
            "its disk has {} MiB free, and once that is full every event gets 503",
            free >> 20
        ),
        remedy: "enlarge the disk of journal.path, or free some space on it".into(),
    })
}

/// Runs a call that blocks where it holds up no task.
async fn blocking<T: Send + 'static>(
    call: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(call)
        .await
        .map_err(Error::unavailable)?
}
