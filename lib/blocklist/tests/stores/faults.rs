//! Servers that lose entries, hold what cannot be read, or do not answer.

use std::{future::poll_fn, pin::pin, task::Poll};

use futures_util::StreamExt;
use rescind_blocklist::{Config, Error, StoreKind};
use rescind_schemas::{Checkpoint, Seconds, Secret};
use tokio::net::TcpListener;

use crate::{
    LANES, NOW, complete, ended, eventually, key,
    subject::{Entries, Subject},
};

const SERVERS: [StoreKind; 2] = [StoreKind::Redis, StoreKind::Hazelcast];

#[tokio::test]
async fn an_emptied_or_restored_shard_is_noticed_and_can_be_rebuilt() {
    for kind in SERVERS {
        let subject = Subject::new(kind).await;
        let server = subject.server();
        let key = subject.keys_in(0, 1)[0];
        subject.merge([], &complete(0, 1)).await.unwrap();
        for (snapshot, position) in [(server.dump().await, 1), (Entries::new(), 0)] {
            subject
                .merge([(key, ended(0))], &complete(1, 2))
                .await
                .unwrap();
            server.restore(&snapshot).await;

            assert_eq!(subject.checkpoint(key).await.position(LANES[0]), position);
            assert!(matches!(
                subject.merge([], &complete(2, 2)).await,
                Err(Error::Lost(_))
            ));
            assert!(matches!(
                subject.merge([(key, ended(1))], &complete(2, 3)).await,
                Err(Error::Lost(_))
            ));
            assert_eq!(subject.checkpoint(key).await.position(LANES[0]), position);

            subject
                .merge([(key, ended(1))], &complete(position, 3))
                .await
                .unwrap();
            assert_eq!(subject.checkpoint(key).await.position(LANES[0]), 3);
        }
    }
}

/// The checkpoint is the same before and after the rollback, so the `from` guard cannot show it.
#[tokio::test]
async fn a_rollback_at_any_point_of_a_merge_never_leaves_the_checkpoint_ahead() {
    for (kind, count) in [(StoreKind::Redis, 300), (StoreKind::Hazelcast, 2)] {
        let subject = Subject::new(kind).await;
        let server = subject.server();
        let keys = subject.keys_in(0, count);
        subject
            .merge([(keys[0], ended(0))], &complete(0, 1))
            .await
            .unwrap();
        let snapshot = server.dump().await;
        for pause_at in 1.. {
            server.restore(&snapshot).await;
            let steps = complete(1, 2);
            let mut merge = pin!(subject.merge(keys.iter().map(|key| (*key, ended(1))), &steps));
            let mut polls = 0..pause_at;
            let until_paused = poll_fn(|context| match polls.next() {
                Some(_) => merge.as_mut().poll(context).map(Some),
                None => Poll::Ready(None),
            });
            if let Some(merged) = until_paused.await {
                merged.unwrap();
                assert!(pause_at > 3, "{kind:?} was hardly interrupted");
                assert_eq!(server.dump().await.len(), keys.len() + 1);
                break;
            }
            // The connection keeps its order, so whatever the merge has sent is done after this.
            subject.get(keys[0]).await.unwrap();
            server.restore(&snapshot).await;

            assert!(matches!(merge.await, Ok(()) | Err(Error::Lost(_))));
            if subject.checkpoint(keys[0]).await.position(LANES[0]) == 2 {
                let expected = keys.iter().map(|key| (*key, ended(1))).collect();
                assert!(
                    subject.scan(0).await == expected,
                    "{kind:?} lost records at {pause_at}"
                );
            }
        }
    }
}

#[tokio::test]
async fn an_unreadable_record_fails_only_its_readers_and_is_left_alone() {
    for kind in SERVERS {
        let subject = Subject::new(kind).await;
        let server = subject.server();
        let keys = subject.keys_in(0, 2);
        for text in ["[2,0,[]]", "", "junk"] {
            server.set(keys[0], text).await;
            subject
                .merge(keys.iter().map(|key| (*key, ended(0))), &complete(0, 1))
                .await
                .unwrap();

            let (bad, good) = tokio::join!(subject.get(keys[0]), subject.get(keys[1]));
            assert!(matches!(bad, Err(Error::Unreadable(key)) if key == keys[0].to_string()));
            assert_eq!(good.unwrap(), Some(ended(0)));
            assert!(subject.checkpoint(keys[1]).await.is_complete());
            assert_eq!(server.dump().await[&keys[0].to_string()], text);
        }
        let pages: Vec<_> = subject.store.scan(0).collect().await;
        assert!(matches!(&pages[..], [Ok(page), Err(Error::Unreadable(_))] if page.len() == 1));

        eventually(async || {
            subject.store.sweep(Seconds(NOW.0 + 9000)).await.unwrap();
            subject.get(keys[1]).await.unwrap().is_none()
        })
        .await;
        assert_eq!(server.dump().await[&keys[0].to_string()], "junk");
    }
}

#[tokio::test]
async fn an_unreadable_checkpoint_fails_only_its_shard_and_is_left_alone() {
    for kind in SERVERS {
        let subject = Subject::new(kind).await;
        let server = subject.server();
        let here = subject.keys_in(0, 1)[0];
        let elsewhere = subject.keys_in(1, 1)[0];
        let name = server.checkpoint_name();
        for text in [
            "",
            "7",
            r#"{"v":2,"journal":"j","as_of":0,"lanes":{}}"#,
            r#"{"v":1,"journal":"j","as_of":0}"#,
            r#"{"v":1,"journal":"j","as_of":0,"lanes":{"c0":[0.5,0]}}"#,
            r#"{"v":1,"journal":"j","as_of":0,"lanes":{"c0":[0,0,{"a":1}]}}"#,
        ] {
            server.set(&name, text).await;
            let (bad, good) = tokio::join!(subject.get(here), subject.checkpoint(elsewhere));
            assert!(matches!(bad, Err(Error::Unreadable(_))), "{text}");
            assert_eq!(good, Checkpoint::default());
            assert!(
                matches!(
                    subject.merge([], &complete(0, 1)).await,
                    Err(Error::Unreadable(_))
                ),
                "{text}"
            );
            assert!(matches!(
                subject.merge([(here, ended(0))], &complete(0, 1)).await,
                Err(Error::Unreadable(_))
            ));
            assert_eq!(server.dump().await[&name], text);
        }
        assert!(matches!(
            subject.store.checkpoints().await,
            Err(Error::Unreadable(_))
        ));
        server.restore(&Entries::new()).await;
        subject.merge([], &complete(0, 1)).await.unwrap();
    }
}

#[tokio::test]
async fn a_server_that_never_answers_fails_the_read() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = silent.local_addr().unwrap().to_string();
    let url = Some(Secret::new(&format!("redis://:hunter2@{address}")));
    let read = async |config| {
        rescind_blocklist::open(&config)
            .unwrap()
            .read(&[key(0)])
            .await
    };
    let (redis, hazelcast) = tokio::join!(
        read(Config {
            kind: StoreKind::Redis,
            url,
            ..Config::default()
        }),
        read(Config {
            kind: StoreKind::Hazelcast,
            members: vec![address],
            ..Config::default()
        }),
    );
    assert!(matches!(redis, Err(Error::Unavailable(reason)) if !reason.contains("hunter2")));
    assert!(matches!(hazelcast, Err(Error::Unavailable(_))));
}

#[tokio::test]
async fn servers_with_their_default_settings_pass_inspection() {
    for subject in Subject::all().await {
        assert_eq!(subject.store.inspect().await.unwrap(), []);
    }
}
