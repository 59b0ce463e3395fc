//! Reading a provider's topic. Here another journal plays the provider.

use rescind_journal::{Error, Inbox, InboxNews, InboxRecord};
use rescind_schemas::Topic::Holds;

use crate::{Site, draft, soon};

async fn records(inbox: &mut Inbox) -> Vec<InboxRecord> {
    loop {
        match inbox.next().await.unwrap() {
            InboxNews::Records(records) => return records,
            news => assert_eq!(news, InboxNews::AllIsWell),
        }
    }
}

#[tokio::test]
async fn records_come_again_until_they_are_committed() {
    let provider = Site::kafka();
    let config = Site::kafka().config;
    let mut inbox = Inbox::open(&config, &provider.topic("holds"), "inbox").unwrap();
    assert!(
        matches!(inbox.next().await, Err(Error::Unavailable(why)) if why.contains("does not exist"))
    );

    let topic = provider.open().await;
    topic.append(vec![draft(Holds, 1, "first")]).await.unwrap();
    let first = soon(records(&mut inbox)).await;
    assert_eq!(
        (&first[0].value[..], first[0].partition, first[0].offset),
        (&b"first"[..], 1, 0)
    );
    topic.append(vec![draft(Holds, 1, "second")]).await.unwrap();
    assert_eq!(soon(records(&mut inbox)).await, first);
    inbox.commit();
    let second = soon(records(&mut inbox)).await;
    assert_eq!(second[0].value, "second");
    inbox.close().await;

    let mut successor = Inbox::open(&config, &provider.topic("holds"), "inbox").unwrap();
    assert_eq!(soon(records(&mut successor)).await, second);
}

#[test]
fn it_needs_kafka_and_a_plain_topic_name() {
    assert!(matches!(
        Inbox::open(&Site::embedded().config, "events", "inbox"),
        Err(Error::Unsafe(_))
    ));
    assert!(matches!(
        Inbox::open(&Site::kafka().config, "^events.*", "inbox"),
        Err(Error::Unsafe(_))
    ));
}
