//! A topic that a provider writes, on the journal's cluster.

mod landmark;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use rescind_schemas::{Lane, Millis, Topic};
use tokio::time::{Instant, sleep_until};

use self::landmark::Landmarks;
use crate::{
    Batch, Config, Entry, Error, Journal, JournalKind, Membership, Positions, Reader, checkup,
    follow::next_batch, kafka::Kafka,
};

/// What the foreign topic is called within the inbox's own view of the cluster.
const TOPIC: [Topic; 1] = [Topic::Received];
/// Between two checkups that go well. Each takes a connection of its own.
const CHECKUP_INTERVAL: Duration = Duration::from_secs(10);

/// This member's share of the topic, at least once. A new group starts at the oldest record.
pub struct Inbox {
    kafka: Arc<Kafka>,
    /// The same, as a log.
    journal: Journal,
    group: String,
    membership: Option<Box<dyn Membership>>,
    /// `None` until the group has given it its share.
    lanes: Option<Vec<Lane>>,
    reader: Option<Box<dyn Reader>>,
    uncommitted: Option<Batch>,
    /// What it has committed.
    done: Positions,
    landmarks: Landmarks,
    next_checkup: Instant,
    /// The topic was made anew, and is yet to be read from its start.
    must_start_over: bool,
}

/// What [`Inbox::next`] has to tell.
#[derive(Debug, PartialEq, Eq)]
pub enum InboxNews {
    /// They are returned again until they are committed.
    Records(Vec<InboxRecord>),
    /// The topic is within reach and the group works, so a record would be read. It comes every 10 s.
    AllIsWell,
    /// The topic was deleted and made again, and is now read from its start.
    MadeAnew,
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
    /// By the producer's clock or the broker's, as the topic is set up. A producer may give none.
    pub time: Option<Millis>,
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
        let kafka = Arc::new(Kafka::foreign(config, TOPIC[0], topic));
        Ok(Self {
            journal: kafka.clone(),
            kafka,
            group: group.into(),
            membership: None,
            lanes: None,
            reader: None,
            uncommitted: None,
            done: Positions::new(),
            landmarks: Landmarks::default(),
            next_checkup: Instant::now(),
            must_start_over: false,
        })
    }

    /// Waits for news. Cancelling it loses no record, and it may be called again after an error.
    pub async fn next(&mut self) -> Result<InboxNews, Error> {
        loop {
            match &self.uncommitted {
                Some(batch) if batch.entries.is_empty() => self.commit(),
                Some(batch) => {
                    let records = batch.entries.iter().map(InboxRecord::of);
                    return Ok(InboxNews::Records(records.collect()));
                }
                None => match self.step().await {
                    Ok(Some(news)) => return Ok(news),
                    Ok(None) => {}
                    Err(error) => {
                        // The next call goes on from the group's offsets.
                        self.reader = None;
                        return Err(error);
                    }
                },
            }
        }
    }

    /// Fails unless the topic can be read, and the group can be asked for its offsets. It joins no group.
    pub async fn probe(&self) -> Result<(), Error> {
        let mut last_offsets = self.journal.ends(&TOPIC).await?;
        let lanes = Vec::from_iter(last_offsets.keys().copied());
        self.journal.commits(&self.group, &lanes).await?;
        for offset in last_offsets.values_mut() {
            *offset -= 1;
        }
        self.journal.entries_at(last_offsets).await.map(drop)
    }

    /// Whether the broker dates each record, and not its producer. `None` if we may not ask.
    pub async fn is_dated_by_the_broker(&self) -> Result<Option<bool>, Error> {
        let setting = self.kafka.setting(TOPIC[0], "message.timestamp.type");
        Ok(setting.await?.map(|value| value == "LogAppendTime"))
    }

    /// Says that the records which `next` last returned are durable elsewhere.
    pub fn commit(&mut self) {
        if let Some(batch) = self.uncommitted.take() {
            self.landmarks.note(&batch.entries);
            self.done.extend(batch.reached);
            self.store();
        }
    }

    /// Finishes the commits and hands the partitions over. Dropping it does so too, without waiting.
    pub async fn close(self) {
        if let Some(membership) = self.membership {
            membership.leave().await;
        }
    }

    /// Does one thing: it resumes, takes a batch or new lanes, or makes a checkup.
    async fn step(&mut self) -> Result<Option<InboxNews>, Error> {
        let membership = match &mut self.membership {
            Some(membership) => membership,
            none => {
                // The group would wait in silence for a topic that is missing.
                self.journal.ends(&TOPIC).await?;
                none.insert(self.journal.join(&self.group, &TOPIC).await?)
            }
        };
        if let Some(lanes) = membership.reassigned().now_or_never() {
            self.lanes = Some(lanes);
            self.reader = None;
        }
        if self.reader.is_none()
            && let Some(lanes) = self.lanes.clone().filter(|lanes| !lanes.is_empty())
        {
            return self.resume(&lanes).await;
        }
        tokio::select! {
            lanes = membership.reassigned() => {
                self.lanes = Some(lanes);
                self.reader = None;
            }
            batch = next_batch(&mut self.reader) => self.uncommitted = Some(batch?),
            () = sleep_until(self.next_checkup) => return self.checkup().await,
        }
        Ok(None)
    }

    async fn resume(&mut self, lanes: &[Lane]) -> Result<Option<InboxNews>, Error> {
        let mut starts = self.journal.starts(&TOPIC).await?;
        starts.retain(|lane, _| lanes.contains(lane));
        let commits = self.journal.commits(&self.group, lanes).await?;
        let mut committed = Landmarks::of(&commits, &self.journal, &starts).await?;
        // Kafka deletes a topic's offsets with it, and then only we remember.
        self.landmarks.keep_only(lanes);
        self.must_start_over = self.must_start_over
            || !self.landmarks.are_found(&self.journal, &starts).await?
            || !committed.are_found(&self.journal, &starts).await?;

        if self.must_start_over {
            self.done = starts;
            self.landmarks = Landmarks::default();
        } else {
            self.done = self.journal.resume_committed(&self.group, lanes).await?;
            self.landmarks = committed;
        }
        self.store();
        self.reader = Some(self.journal.read(self.done.clone()).await?);
        self.next_checkup = Instant::now() + checkup::INTERVAL;
        Ok(std::mem::take(&mut self.must_start_over).then_some(InboxNews::MadeAnew))
    }

    async fn checkup(&mut self) -> Result<Option<InboxNews>, Error> {
        self.next_checkup = Instant::now() + checkup::INTERVAL;
        if let Some(trouble) = self.membership.as_ref().and_then(|member| member.trouble()) {
            return Err(trouble);
        }
        let starts = self.journal.starts(&TOPIC).await?;
        let Some(lanes) = &self.lanes else {
            return Ok(None);
        };
        self.landmarks.keep_only(lanes);
        if !self.landmarks.are_found(&self.journal, &starts).await? {
            self.must_start_over = true;
            self.reader = None;
            return Ok(None);
        }
        self.store();
        self.next_checkup = Instant::now() + CHECKUP_INTERVAL;
        Ok(Some(InboxNews::AllIsWell))
    }

    fn store(&mut self) {
        if let Some(membership) = &mut self.membership {
            membership.store(self.landmarks.commits(&self.done));
        }
    }
}

impl InboxRecord {
    fn of(entry: &Entry) -> Self {
        Self {
            value: entry.value.clone(),
            partition: entry.lane.partition,
            offset: entry.offset,
            time: (entry.time > Millis(0)).then_some(entry.time),
        }
    }
}
