//! Fetching given partitions from given offsets. librdkafka's threads fetch ahead; the caller's task drains them.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::BytesMut;
use rdkafka::{
    Message, Offset,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::{BorrowedMessage, Headers},
};
use rescind_schemas::Millis;
use tokio::{
    sync::Notify,
    task::yield_now,
    time::{Instant, timeout_at},
};

use super::client::{Cluster, Owned, Witness, create};
use crate::{
    Batch, Entry, Error, Positions, Reader,
    log::{BATCH_BYTES, BATCH_ENTRIES},
};

/// How often it asks whether the client has passed offsets that hold no entry.
const GAP_CHECK: Duration = Duration::from_millis(250);
/// Small values share an allocation of this size.
const SHARED_BYTES: usize = 16 << 10;

pub(super) struct Fetcher {
    cluster: Arc<Cluster>,
    client: Owned<BaseConsumer<Witness>>,
    arrived: Arc<Notify>,
    next: Positions,
    next_gap_check: Instant,
    /// Whether the last batch was full.
    backlog: bool,
    /// It stays, since the client may have skipped what it failed on.
    failure: Option<Error>,
}

impl Fetcher {
    /// Blocks, but not on the network.
    pub fn new(cluster: Arc<Cluster>, from: Positions) -> Result<Self, Error> {
        if from.values().any(|next| *next < 0) {
            return Err(Error::OutOfRange);
        }
        // librdkafka assigns nothing without a group, but this one is never joined.
        let mut client: BaseConsumer<Witness> =
            create(&cluster.settings(Some("reader")), Witness::default())?;
        let arrived = Arc::new(Notify::new());
        let notify = arrived.clone();
        client.set_nonempty_callback(move || notify.notify_one());
        let list = cluster.list(
            from.iter()
                .map(|(lane, next)| (*lane, Offset::Offset(*next))),
        );
        list.and_then(|list| client.assign(&list))
            .map_err(Error::unavailable)?;
        let next_gap_check = Instant::now() + GAP_CHECK;
        Ok(Self {
            cluster,
            client: Owned::new(client),
            arrived,
            next: from,
            next_gap_check,
            backlog: false,
            failure: None,
        })
    }

    /// Takes what has been fetched, without waiting.
    fn drain(&mut self) -> Batch {
        let mut batch = Batch::default();
        let mut bytes = 0;
        let mut values = BytesMut::new();
        while self.failure.is_none() && batch.entries.len() < BATCH_ENTRIES && bytes < BATCH_BYTES {
            match self.client.context().poll(&self.client) {
                None => break,
                Some(Err(error)) => self.failure = self.judge(error),
                Some(Ok(message)) => {
                    let Some(entry) = self.entry(&message, &mut values) else {
                        continue;
                    };
                    bytes += entry.value.len();
                    batch.reached.insert(entry.lane, entry.offset + 1);
                    batch.entries.push(entry);
                }
            }
        }
        self.backlog = batch.entries.len() >= BATCH_ENTRIES || bytes >= BATCH_BYTES;
        self.next.extend(&batch.reached);
        batch
    }

    /// Transaction markers and aborted records take up offsets. The client's position moves as it drops them.
    fn pass_gaps(&mut self, batch: &mut Batch) {
        self.next_gap_check = Instant::now() + GAP_CHECK;
        let mut passed = self
            .client
            .position()
            .and_then(|list| self.cluster.positions(&list))
            .unwrap_or_default();
        passed.retain(|lane, position| self.next.get(lane).is_some_and(|next| *next < *position));
        self.next.extend(&passed);
        batch.reached.extend(passed);
    }

    fn entry(&self, message: &BorrowedMessage<'_>, values: &mut BytesMut) -> Option<Entry> {
        let value = message.payload().unwrap_or_default();
        if values.capacity() < value.len() {
            *values = BytesMut::with_capacity(value.len().max(SHARED_BYTES));
        }
        values.extend_from_slice(value);
        let value = values.split().freeze();
        let trace = message
            .headers()
            .and_then(|headers| headers.iter().find(|header| header.key == "traceparent"));
        Some(Entry {
            lane: self.cluster.lane(message.topic(), message.partition())?,
            offset: message.offset(),
            time: Millis(message.timestamp().to_millis().unwrap_or_default()),
            value,
            trace: trace.and_then(|header| Some(str::from_utf8(header.value?).ok()?.to_owned())),
        })
    }

    fn topic_names(&self) -> String {
        let lanes = self.next.keys();
        let mut names: Vec<&str> = lanes.map(|lane| self.cluster.name(lane.topic)).collect();
        names.dedup();
        names.join(" or ")
    }

    /// `None` for what the client gets over by itself, with nothing skipped.
    fn judge(&self, error: KafkaError) -> Option<Error> {
        match error {
            KafkaError::MessageConsumption(
                Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation,
            ) => Some(Error::OutOfRange),
            KafkaError::MessageConsumption(
                Code::BrokerTransportFailure
                | Code::AllBrokersDown
                | Code::Resolve
                | Code::OperationTimedOut
                | Code::RequestTimedOut
                | Code::NetworkException
                | Code::LeaderNotAvailable
                | Code::NotLeaderForPartition
                | Code::NotCoordinator
                | Code::CoordinatorNotAvailable
                | Code::CoordinatorLoadInProgress
                | Code::GroupAuthorizationFailed,
            ) => None,
            KafkaError::MessageConsumption(Code::TopicAuthorizationFailed) => {
                Some(Error::Denied(self.topic_names()))
            }
            error => Some(self.client.context().explain(error)),
        }
    }
}

#[async_trait]
impl Reader for Fetcher {
    async fn next(&mut self) -> Result<Batch, Error> {
        // With a backlog nothing below waits, and other tasks must still get their turn.
        if std::mem::take(&mut self.backlog) {
            yield_now().await;
        }
        loop {
            let mut batch = self.drain();
            if self.failure.is_none() && Instant::now() >= self.next_gap_check {
                self.pass_gaps(&mut batch);
            }
            if !batch.reached.is_empty() {
                return Ok(batch);
            }
            if let Some(error) = &self.failure {
                return Err(error.clone());
            }
            let _ = timeout_at(self.next_gap_check, self.arrived.notified()).await;
        }
    }
}
