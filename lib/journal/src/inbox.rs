//! A topic that a provider writes, on the journal's cluster.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use rescind_schemas::{Lane, Topic};

use crate::{
    Batch, Config, Error, Journal, JournalKind, Membership, Reader, follow::next_batch,
    kafka::Kafka,
};

/// What the foreign topic is called within the inbox's own view of the cluster.
const TOPIC: [Topic; 1] = [Topic::Received];

/// This member's share of the topic, at least once. A new group starts at the oldest record.
pub struct Inbox {
    journal: Journal,
    group: String,
    membership: Option<Box<dyn Membership>>,
    lanes: Vec<Lane>,
    reader: Option<Box<dyn Reader>>,
    uncommitted: Option<Batch>,
}

/// One record of the provider's topic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InboxRecord {
    /// As the provider wrote it. A null value is empty.
    pub value: Bytes,
    /// Of the provider's topic.
    pub partition: i32,
    /// Its place in that partition.
    pub offset: i64,
}

impl Inbox {
    /// `topic` is a full name, while `group` gets the journal's prefix. It connects on the first `next`.
    pub fn open(config: &Config, topic: &str, group: &str) -> Result<Self, Error> {
        if config.kind != JournalKind::Kafka {
            return Err(Error::Unsafe(format!(
                r#"reading the topic {topic} needs journal.kind = "kafka""#
            )));
        }
        let legal = topic
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
        if !legal || !(1..250).contains(&topic.len()) {
            return Err(Error::Unsafe(format!(
                "{topic:?} cannot be the name of a Kafka topic"
            )));
        }
        let journal = Arc::new(Kafka::foreign(config, TOPIC[0], topic));
        Ok(Self {
            journal,
            group: group.into(),
            membership: None,
            lanes: Vec::new(),
            reader: None,
            uncommitted: None,
        })
    }

    /// Waits for records, and returns the same ones until they are committed.
    ///
    /// Cancelling it loses none, and it may be called again after an error.
    pub async fn next(&mut self) -> Result<Vec<InboxRecord>, Error> {
        loop {
            match &self.uncommitted {
                None => match self.fetch().await {
                    Ok(batch) => self.uncommitted = batch,
                    Err(error) => {
                        // The next call goes on from the group's offsets.
                        self.reader = None;
                        return Err(error);
                    }
                },
                Some(batch) if batch.entries.is_empty() => self.commit(),
                Some(batch) => {
                    let records = batch.entries.iter().map(|entry| InboxRecord {
                        value: entry.value.clone(),
                        partition: entry.lane.partition,
                        offset: entry.offset,
                    });
                    return Ok(records.collect());
                }
            }
        }
    }

    /// Fails unless the topic is there and within reach. It joins no group.
    pub async fn probe(&mut self) -> Result<(), Error> {
        self.journal.ends(&TOPIC).await.map(drop)
    }

    /// Says that what `next` last returned is durable elsewhere.
    pub fn commit(&mut self) {
        if let (Some(membership), Some(batch)) = (&mut self.membership, self.uncommitted.take()) {
            membership.commit(&batch.reached);
        }
    }

    /// Finishes the commits and hands the partitions over. Dropping it does so too, without waiting.
    pub async fn close(self) {
        if let Some(membership) = self.membership {
            membership.leave().await;
        }
    }

    /// `None` if the lanes changed instead.
    async fn fetch(&mut self) -> Result<Option<Batch>, Error> {
        let membership = match &mut self.membership {
            Some(membership) => membership,
            none => {
                // The group would wait in silence for a topic that is missing.
                self.journal.ends(&TOPIC).await?;
                none.insert(self.journal.join(&self.group, &TOPIC).await?)
            }
        };
        if let Some(lanes) = membership.reassigned().now_or_never() {
            self.lanes = lanes;
            self.reader = None;
        }
        if self.reader.is_none() && !self.lanes.is_empty() {
            let from = self
                .journal
                .resume_committed(&self.group, &self.lanes)
                .await?;
            membership.commit(&from);
            self.reader = Some(self.journal.read(from).await?);
        }
        tokio::select! {
            lanes = membership.reassigned() => {
                self.lanes = lanes;
                self.reader = None;
                Ok(None)
            }
            batch = next_batch(&mut self.reader) => batch.map(Some),
        }
    }
}
