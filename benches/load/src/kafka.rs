//! Kafka with nothing of Rescind's in between: the floors, and a quick way to a long journal.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};
use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::BorrowedMessage,
    producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer},
};

use crate::{
    corpus::{identifier, unix_time},
    drive::{Measured, Schedule},
};

const PATIENCE: Duration = Duration::from_secs(60);
/// The sizes of a received event and of its command.
const HOP_BYTES: [usize; 2] = [1400, 260];
/// These go first and untimed, while the clients connect.
const WARM_UP: usize = 200;

type Writer = ThreadedProducer<DefaultProducerContext>;

#[derive(clap::Args)]
pub struct Fill {
    brokers: String,
    topic: String,
    #[arg(long)]
    issuer: String,
    #[arg(long)]
    first: usize,
    #[arg(long)]
    count: usize,
    /// The seconds until they expire
    #[arg(long)]
    lifetime: u64,
}

#[derive(clap::Args)]
pub struct Read {
    brokers: String,
    topic: String,
    #[arg(long)]
    count: usize,
}

#[derive(clap::Args)]
pub struct Hops {
    brokers: String,
    /// Two empty topics
    #[arg(num_args = 2, required = true)]
    topics: Vec<String>,
    #[arg(long)]
    rate: f64,
    #[arg(long)]
    count: usize,
    #[arg(long)]
    linger_ms: String,
}

impl Fill {
    /// What the processor would write for each user's `session-revoked`.
    pub fn run(self) -> anyhow::Result<Measured> {
        let (writer, start, now) = (
            writer(&self.brokers, "20")?,
            Instant::now(),
            unix_time().as_secs(),
        );
        let fields = format!(
            r#"[{{"fact":"end","at":{now},"until":{},"arrived":{now}}}]"#,
            now + self.lifetime
        );
        for user in self.first..self.first + self.count {
            let (message, id) = (format!("{user:028x}"), identifier("user", user));
            let anchor = format!(
                r#"{{"issuer":"{}","kind":"user","id":"{id}"}}"#,
                self.issuer
            );
            let command = format!(
                r#"{{"v":1,"message":"{message}","arrived_at":{now}000,"anchor":{anchor},"fields":{fields}}}"#
            );
            send(&writer, &self.topic, message.as_bytes(), command.as_bytes())?;
        }
        writer.flush(PATIENCE)?;
        Ok(Measured {
            count: self.count,
            seconds: start.elapsed().as_secs_f64(),
            ..Measured::default()
        })
    }
}

impl Read {
    pub fn run(self) -> anyhow::Result<Measured> {
        let start = Instant::now();
        let reader = reader(&self.brokers, &self.topic)?;
        for _ in 0..self.count {
            receive(&reader)?;
        }
        Ok(Measured {
            count: self.count,
            seconds: start.elapsed().as_secs_f64(),
            ..Measured::default()
        })
    }
}

impl Hops {
    pub fn run(self) -> anyhow::Result<Measured> {
        let (writer, topics) = (writer(&self.brokers, &self.linger_ms)?, &self.topics);
        let (first, second) = (
            reader(&self.brokers, &topics[0])?,
            reader(&self.brokers, &topics[1])?,
        );
        let hop =
            |hop: usize, key: &[u8]| send(&writer, &topics[hop], key, &vec![b'x'; HOP_BYTES[hop]]);
        let relay = || hop(1, receive(&first)?.key().unwrap_or_default());

        for number in 0..WARM_UP {
            hop(0, &number.to_le_bytes())?;
        }
        for _ in 0..WARM_UP {
            relay()?;
        }
        for _ in 0..WARM_UP {
            receive(&second)?;
        }

        let schedule = Schedule {
            start: Instant::now(),
            rate: self.rate,
        };
        let latency = || {
            let number =
                usize::from_le_bytes(receive(&second)?.key().unwrap_or_default().try_into()?);
            anyhow::Ok(schedule.due(number).elapsed().as_micros())
        };
        // If either thread fails, the wait for its messages does too.
        let latencies_us = thread::scope(|scope| {
            scope.spawn(|| {
                schedule
                    .ticks(self.count)
                    .try_for_each(|number| hop(0, &number.to_le_bytes()))
            });
            scope.spawn(|| (0..self.count).try_for_each(|_| relay()));
            (0..self.count)
                .map(|_| latency())
                .collect::<anyhow::Result<_>>()
        })?;
        Ok(Measured {
            count: self.count,
            seconds: schedule.start.elapsed().as_secs_f64(),
            latencies_us,
        })
    }
}

/// As durable as Rescind's.
fn writer(brokers: &str, linger_ms: &str) -> anyhow::Result<Writer> {
    let mut settings = ClientConfig::new();
    settings
        .set("bootstrap.servers", brokers)
        .set("acks", "all")
        .set("enable.idempotence", "true");
    Ok(settings
        .set("linger.ms", linger_ms)
        .set("socket.nagle.disable", "true")
        .create()?)
}

fn send(writer: &Writer, topic: &str, key: &[u8], value: &[u8]) -> anyhow::Result<()> {
    loop {
        match writer.send(BaseRecord::to(topic).key(key).payload(value)) {
            Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), _)) => {
                thread::sleep(Duration::from_millis(5));
            }
            sent => return Ok(sent.map_err(|(error, _)| error)?),
        }
    }
}

/// Of every partition, from its start.
fn reader(brokers: &str, topic: &str) -> anyhow::Result<BaseConsumer> {
    let mut settings = ClientConfig::new();
    settings
        .set("bootstrap.servers", brokers)
        .set("group.id", "floor")
        .set("enable.auto.commit", "false");
    // By default librdkafka rests for a second whenever its queue is full, which would flatter Rescind.
    settings
        .set("fetch.queue.backoff.ms", "5")
        .set("fetch.wait.max.ms", "100")
        .set("socket.nagle.disable", "true");
    let reader: BaseConsumer = settings.create()?;
    let metadata = reader.fetch_metadata(Some(topic), PATIENCE)?;
    let mut partitions = TopicPartitionList::new();
    for partition in metadata
        .topics()
        .first()
        .context("Kafka names no topic")?
        .partitions()
    {
        partitions.add_partition_offset(topic, partition.id(), Offset::Offset(0))?;
    }
    ensure!(partitions.count() > 0, "there is no topic {topic}");
    reader.assign(&partitions)?;
    Ok(reader)
}

fn receive(reader: &BaseConsumer) -> anyhow::Result<BorrowedMessage<'_>> {
    Ok(reader
        .poll(PATIENCE)
        .ok_or_else(|| anyhow!("no message came"))??)
}
