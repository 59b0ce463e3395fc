//! The metric of how far each consumer group is behind.

use std::time::Duration;

use opentelemetry::{KeyValue, global};
use rescind_schemas::Topic;
use tokio::time::sleep;

use crate::Journal;

const INTERVAL: Duration = Duration::from_secs(5);

/// A consumer group, and what it reads.
pub struct ConsumerGroup {
    /// Without the journal's prefix.
    pub name: String,
    /// Those in which it commits offsets.
    pub topics: &'static [Topic],
}

/// Reports, for ever, how far each group is behind in its topics.
pub async fn report_lag(journal: &Journal, groups: &[ConsumerGroup]) {
    let gauge = global::meter("rescind")
        .u64_gauge("rescind.consumer.lag")
        .with_description("Entries that a consumer group has not committed yet")
        .build();
    loop {
        for group in groups {
            if let Ok(ends) = journal.ends(group.topics).await
                && let Ok(lag) = journal.lag(&group.name, &ends).await
            {
                gauge.record(lag, &[KeyValue::new("consumer", group.name.clone())]);
            }
        }
        sleep(INTERVAL).await;
    }
}
