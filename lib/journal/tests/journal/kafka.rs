//! What is particular to Kafka.

use std::{net::TcpListener, time::Duration};

use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, AlterConfig, NewPartitions, ResourceSpecifier},
    client::DefaultClientContext,
    producer::{BaseProducer, BaseRecord, Producer},
};
use rescind_journal::{Draft, Error, Placement, Scan, open};
use rescind_schemas::{Digest, Topic::*};

use crate::{HORIZON, Site, draft, eventually, numbered, soon, take};

const WAIT: Duration = Duration::from_secs(30);

impl Site {
    fn client(&self) -> ClientConfig {
        ClientConfig::from_iter([("bootstrap.servers".into(), self.config.brokers.clone())])
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.client().create().unwrap()
    }

    pub fn topic(&self, name: &str) -> String {
        format!("{}.{name}", self.config.prefix)
    }
}

#[tokio::test]
async fn missing_and_unsafe_topics_are_named_with_their_remedy() {
    let mut site = Site::kafka();
    site.config.create_topics = false;
    let Err(Error::Unsafe(why)) = open(&site.config, HORIZON).await else {
        panic!("it opened without topics")
    };
    assert!(
        why.contains(&format!("{} does not exist", site.topic("holds"))),
        "{why}"
    );

    site.config.create_topics = true;
    site.open().await;
    // This puts every other setting back to the broker's default, which keeps a week.
    let admin = site.admin();
    let holds = site.topic("holds");
    let change =
        AlterConfig::new(ResourceSpecifier::Topic(&holds)).set("cleanup.policy", "compact");
    admin
        .alter_configs([&change], &AdminOptions::new())
        .await
        .unwrap();
    eventually(async || open(&site.config, HORIZON).await.is_err()).await;
    let Err(Error::Unsafe(why)) = open(&site.config, HORIZON).await else {
        panic!("it opened with unsafe topics")
    };
    for remedy in ["cleanup.policy=delete", "retention.ms=-1"] {
        assert!(
            why.contains(&format!("--topic {holds} --add-config {remedy}")),
            "{why}"
        );
    }
}

#[tokio::test]
async fn a_broker_that_never_answers_is_unavailable() {
    let mut site = Site::kafka();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    site.config.brokers = silent.local_addr().unwrap().to_string();
    assert!(matches!(
        soon(open(&site.config, HORIZON)).await,
        Err(Error::Unavailable(_))
    ));
}

#[tokio::test]
async fn a_key_goes_where_the_java_client_sends_it() {
    let mut site = Site::kafka();
    site.config.partitions = 6;
    let journal = site.open().await;
    let key = |digit: u8| Placement::Key(Digest([digit * 0x11; 14]));
    journal
        .append(
            (0..16)
                .map(|digit| Draft::new(Commands, key(digit), &digit))
                .collect(),
        )
        .await
        .unwrap();
    let mut reader = journal
        .read(journal.starts(&[Commands]).await.unwrap())
        .await
        .unwrap();
    let mut partitions = [-1; 16];
    for entry in take(&mut *reader, 16).await {
        partitions[entry.parse::<usize>().unwrap()] = entry.lane.partition;
    }
    // Java's `toPositive(murmur2(key)) % 6`, for each hex digit repeated 28 times.
    assert_eq!(partitions, [3, 3, 1, 1, 2, 0, 3, 4, 3, 1, 2, 2, 1, 1, 4, 3]);
}

#[tokio::test]
async fn an_added_partition_is_seen_and_assigned() {
    let site = Site::kafka();
    let journal = site.open().await;
    let mut member = journal.join("g", &[Holds]).await.unwrap();
    assert_eq!(soon(member.reassigned()).await.len(), 2);
    assert_eq!(journal.ends(&[Holds]).await.unwrap().len(), 2);

    let admin = site.admin();
    let holds = site.topic("holds");
    admin
        .create_partitions([&NewPartitions::new(&holds, 3)], &AdminOptions::new())
        .await
        .unwrap();
    let writer = site.open().await;
    eventually(async || writer.append(vec![draft(Holds, 2, "new")]).await.is_ok()).await;
    assert_eq!(journal.ends(&[Holds]).await.unwrap()[&Holds.lane(2)], 1);
    assert_eq!(soon(member.reassigned()).await.len(), 3);
}

#[tokio::test]
async fn deleted_records_are_out_of_range() {
    let site = Site::kafka();
    let journal = site.open().await;
    journal
        .append(vec![draft(Commands, 0, "old"), draft(Commands, 0, "new")])
        .await
        .unwrap();
    let admin = site.admin();
    let mut below = TopicPartitionList::new();
    below
        .add_partition_offset(&site.topic("commands"), 0, Offset::Offset(1))
        .unwrap();
    admin
        .delete_records(&below, &AdminOptions::new())
        .await
        .unwrap();

    assert_eq!(
        journal.starts(&[Commands]).await.unwrap()[&Commands.lane(0)],
        1
    );
    let mut reader = journal.read([(Commands.lane(0), 0)].into()).await.unwrap();
    assert!(matches!(soon(reader.next()).await, Err(Error::OutOfRange)));
}

#[tokio::test]
async fn a_reader_gets_past_transactions_and_null_values() {
    let site = Site::kafka();
    let journal = site.open().await;
    let received = site.topic("received");
    let producer: BaseProducer = site
        .client()
        .set("transactional.id", &site.config.prefix)
        .create()
        .unwrap();
    producer.init_transactions(WAIT).unwrap();
    producer.begin_transaction().unwrap();
    producer
        .send(BaseRecord::<str, str>::to(&received).partition(0))
        .unwrap();
    producer.commit_transaction(WAIT).unwrap();
    producer.begin_transaction().unwrap();
    producer
        .send(
            BaseRecord::<str, str>::to(&received)
                .partition(0)
                .payload("aborted"),
        )
        .unwrap();
    producer.flush(WAIT).unwrap();
    producer.abort_transaction(WAIT).unwrap();
    eventually(async || journal.ends(&[Received]).await.unwrap()[&Received.lane(0)] == 4).await;

    let mut scan = Scan::topics(&journal, &[Received], None).await.unwrap();
    let mut values = Vec::new();
    while let Some(entries) = scan.next().await.unwrap() {
        values.extend(entries.into_iter().map(|entry| entry.value));
    }
    assert_eq!(values, [""]);
}

#[tokio::test]
async fn an_append_larger_than_the_queue_goes_through() {
    let mut site = Site::kafka();
    let section = serde_json::json!({
        "kind": "kafka", "brokers": site.config.brokers, "prefix": site.config.prefix, "create_topics": true,
        "partitions": 1, "properties": { "queue.buffering.max.messages": 10 },
    });
    site.config = serde_json::from_value(section).unwrap();
    let journal = site.open().await;
    journal.append(numbered(Commands, 0..95)).await.unwrap();
    assert_eq!(
        journal.ends(&[Commands]).await.unwrap()[&Commands.lane(0)],
        95
    );
}
