//! Appending: an entry counts once all in-sync replicas have it.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rdkafka::{
    Message,
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
    message::{DeliveryResult, Header, OwnedHeaders},
    producer::{BaseRecord, Producer as _, ProducerContext, ThreadedProducer},
};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::client::{Cluster, Owned, Witness, create, witnessed};
use crate::{Appended, Draft, Error, Placement, blocking::blocking};

/// A little over the delivery timeout, which librdkafka looks at only once a second.
const PATIENCE: Duration = Duration::from_millis(4500);

type Client = Owned<ThreadedProducer<Reports>>;

pub(super) struct Producer {
    cluster: Arc<Cluster>,
    client: tokio::sync::Mutex<Option<Arc<Client>>>,
}

impl Producer {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            cluster,
            client: Default::default(),
        }
    }

    /// librdkafka waits half a second before it asks for a producer id, which the first event should not.
    pub async fn warm_up(&self) -> Result<(), Error> {
        // A role that never writes may be refused one, and that is no news.
        let client = self.client().await?;
        client.context().witness.mute(true);
        Ok(())
    }

    pub async fn append(&self, mut drafts: &[Draft]) -> Result<Appended, Error> {
        let mut appended = Appended::new();
        // More than the queue holds goes in several rounds, or it would be refused for ever.
        let mut progressed: Option<Instant> = None;
        while !drafts.is_empty() {
            let client = self.client().await?;
            client.context().witness.mute(false);
            let (done, delivered) = oneshot::channel();
            let receipt = Arc::new(Receipt {
                cluster: self.cluster.clone(),
                result: Mutex::new(Ok(appended)),
                done: Some(done),
            });
            let mut queued = 0;
            for draft in drafts {
                let sent = self.send(&client, draft, receipt.clone());
                match sent.map_err(|error| failure(&client, error)) {
                    Ok(()) => queued += 1,
                    Err(Error::Busy) if queued > 0 => break,
                    // The last round's room is freed a moment after its reports.
                    Err(Error::Busy)
                        if progressed.is_some_and(|time| time.elapsed() < PATIENCE) =>
                    {
                        sleep(Duration::from_millis(1)).await;
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }
            drop(receipt);
            match timeout(PATIENCE, delivered).await {
                Ok(Ok(Ok(so_far))) => appended = so_far,
                Ok(Ok(Err(error))) => return Err(failure(&client, error)),
                _ => {
                    let timed_out = KafkaError::MessageProduction(Code::MessageTimedOut);
                    return Err(failure(&client, timed_out));
                }
            }
            if queued > 0 {
                drafts = &drafts[queued..];
                progressed = Some(Instant::now());
            }
        }
        Ok(appended)
    }

    /// After a fatal error a client refuses everything, so it is replaced.
    async fn client(&self) -> Result<Arc<Client>, Error> {
        let mut current = self.client.lock().await;
        if let Some(client) = &*current {
            match client.client().fatal_error() {
                None => return Ok(client.clone()),
                Some((_, reason)) => tracing::warn!(reason, "replacing the Kafka producer"),
            }
        }
        let settings = self.cluster.settings(None);
        let client =
            blocking(move || create(&settings, Reports::default()).map(Owned::new)).await?;
        Ok(current.insert(Arc::new(client)).clone())
    }

    fn send(
        &self,
        client: &Client,
        draft: &Draft,
        receipt: Arc<Receipt>,
    ) -> Result<(), KafkaError> {
        let mut record = BaseRecord::with_opaque_to(self.cluster.name(draft.topic), receipt)
            .payload(&draft.value);
        let key;
        match draft.placement {
            Placement::Any => {}
            Placement::Key(digest) => {
                key = digest.hex();
                record = record.key(&key[..]);
            }
            Placement::Partition(partition) => record = record.partition(partition),
        }
        if let Some(trace) = &draft.trace {
            record = record.headers(OwnedHeaders::new().insert(Header {
                key: "traceparent",
                value: Some(trace),
            }));
        }
        client.send(record).map_err(|(error, _)| error)
    }
}

fn failure(client: &Client, error: KafkaError) -> Error {
    match error.rdkafka_error_code() {
        Some(Code::QueueFull) => Error::Busy,
        Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge) => Error::TooLarge,
        _ => client.context().witness.explain(error),
    }
}

/// Each queued record holds a share of it until its delivery report, so the last report wakes the caller, once.
struct Receipt {
    cluster: Arc<Cluster>,
    result: Mutex<KafkaResult<Appended>>,
    done: Option<oneshot::Sender<KafkaResult<Appended>>>,
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if let Some(done) = self.done.take() {
            let result = std::mem::replace(self.result.get_mut(), Ok(Appended::new()));
            let _ = done.send(result);
        }
    }
}

#[derive(Default)]
struct Reports {
    witness: Witness,
}

witnessed!(Reports);

impl ProducerContext for Reports {
    type DeliveryOpaque = Arc<Receipt>;

    fn delivery(&self, report: &DeliveryResult<'_>, receipt: Arc<Receipt>) {
        let mut result = receipt.result.lock();
        let Ok(appended) = &mut *result else {
            return;
        };
        let message = match report {
            Ok(message) => message,
            Err((error, _)) => {
                *result = Err(error.clone());
                return;
            }
        };
        // A retry that Kafka knows for a duplicate may come without its offset.
        let offset = message.offset();
        if let Some(lane) = receipt.cluster.lane(message.topic(), message.partition())
            && offset >= 0
        {
            let range = appended.entry(lane).or_insert(offset..offset);
            *range = range.start.min(offset)..range.end.max(offset + 1);
        }
    }
}
