//! Both journals against one contract, and what is particular to each. Needs `KAFKA_BROKERS`.
#![allow(clippy::unwrap_used)]

/// Makes two tests, one on each journal, of every function named.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod embedded {
            $(#[tokio::test] async fn $test() { super::$test(crate::Site::embedded()).await })*
        }
        mod kafka {
            $(#[tokio::test] async fn $test() { super::$test(crate::Site::kafka()).await })*
        }
    };
}

mod contract;
mod embedded;
mod following;
mod inbox;
mod kafka;

use std::time::Duration;

use rescind_journal::{Config, Draft, Entry, Journal, JournalKind, Placement, Positions, Reader};
use rescind_schemas::{Digest, Span, Topic};
use tempfile::TempDir;

const HORIZON: Duration = Span::days(30).0;

/// A place for a journal that no other test uses.
struct Site {
    config: Config,
    _folder: Option<TempDir>,
}

impl Site {
    fn embedded() -> Self {
        let folder = TempDir::new().unwrap();
        let mut config = Config::default();
        config.path = folder.path().join("data");
        Self {
            config,
            _folder: Some(folder),
        }
    }

    fn kafka() -> Self {
        let mut config = Config::default();
        config.kind = JournalKind::Kafka;
        config.brokers = std::env::var("KAFKA_BROKERS")
            .expect("KAFKA_BROKERS, which `tests/servers up kafka` prints");
        config.prefix = format!("test-{}", Digest::random());
        config.create_topics = true;
        config.partitions = 2;
        Self {
            config,
            _folder: None,
        }
    }

    /// Each call shares as little with the others as another process would.
    async fn open(&self) -> Journal {
        rescind_journal::open(&self.config, HORIZON).await.unwrap()
    }
}

fn draft(topic: Topic, partition: i32, value: impl Into<Vec<u8>>) -> Draft {
    Draft {
        topic,
        placement: Placement::Partition(partition),
        value: value.into(),
        trace: None,
    }
}

/// The numbers as text, spread over the partitions.
fn numbered(topic: Topic, numbers: std::ops::Range<u32>) -> Vec<Draft> {
    let placement = |number: u32| Placement::Key(Digest::of(&[&number.to_be_bytes()]));
    numbers
        .map(|number| Draft::new(topic, placement(number), &number))
        .collect()
}

async fn take(reader: &mut dyn Reader, count: usize) -> Vec<Entry> {
    let mut entries = Vec::new();
    while entries.len() < count {
        entries.extend(soon(reader.next()).await.unwrap().entries);
    }
    entries
}

async fn await_committed(journal: &Journal, group: &str, positions: &Positions) {
    let lanes: Vec<_> = positions.keys().copied().collect();
    eventually(async || {
        journal
            .committed(group, &lanes)
            .await
            .is_ok_and(|committed| committed == *positions)
    })
    .await;
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .expect("it did not happen within a minute")
}
