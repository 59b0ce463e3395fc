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
mod sqlite;

use std::{sync::Arc, time::Duration};

pub use config::{Config, JournalKind};
pub use follow::{Consumer, Failure, follow};
pub use inbox::{Inbox, InboxRecord};
pub use log::{
    Batch, Draft, Entry, Error, Journal, Log, MAX_VALUE, Membership, Positions, Reader, Route,
};
pub use progress::PROCESSOR_GROUP;
pub use retention::TopicReport;
pub use scan::Scan;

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

/// Describes and checks every topic, after making those that are missing if `create` says so.
pub async fn topics(
    config: &Config,
    horizon: Duration,
    create: bool,
) -> Result<Vec<TopicReport>, Error> {
    let retention = Retention::new(config, horizon);
    match config.kind {
        JournalKind::Embedded => sqlite::topics(&config.path, retention, create).await,
        JournalKind::Kafka => Kafka::new(config).topics(retention, create).await,
    }
}

/// Runs a call that blocks where it holds up no task.
async fn blocking<T: Send + 'static>(
    call: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(call)
        .await
        .map_err(Error::unavailable)?
}
