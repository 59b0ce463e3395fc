//! What has expired goes, and nothing else.

use std::time::Duration;

use rescind_blocklist::{Merge, ShardMerge, StoreKind};
use rescind_schemas::{Fact, Record, Seconds};

use crate::{
    NOW, complete, ended, eventually, field, key, record,
    subject::{Server, Subject},
};

#[tokio::test]
async fn a_sweep_drops_expired_fields_and_empty_records() {
    for subject in Subject::all().await {
        let keys = subject.keys_in(0, 300);
        let expired = field(Fact::End, 0, Some(99));
        let last_second = field(Fact::Deny, 0, Some(100));
        let hold = field(Fact::Release, 0, None);
        let kept = [
            record([last_second.clone()]),
            record([hold.clone()]),
            Record::new(NOW, vec![]),
        ];
        let before = kept
            .iter()
            .cloned()
            .chain(std::iter::repeat(Record::default()));
        let before = before.map(|kept| kept.merge(&record([expired.clone()])));
        subject
            .merge(keys.iter().copied().zip(before), &complete(0, 1))
            .await
            .unwrap();

        let expected = keys.iter().copied().zip(kept).collect();
        eventually(async || {
            subject.store.sweep(Seconds(NOW.0 + 100)).await.unwrap();
            subject.scan(0).await == expected
        })
        .await;
        assert!(subject.checkpoint(keys[0]).await.is_complete());
    }
}

#[tokio::test]
async fn a_merge_removes_a_record_of_which_nothing_is_left() {
    for subject in Subject::all().await {
        subject.merge([(key(0), ended(0))], &[]).await.unwrap();
        let shard = ShardMerge {
            shard: subject.shard_of(&key(0)),
            records: vec![(key(0), ended(1))],
            steps: vec![],
        };
        let later = Merge {
            journal: "",
            lanes: &[],
            shards: vec![shard],
            now: Seconds(NOW.0 + 3602),
        };
        subject.store.merge(later).await.unwrap();
        assert_eq!(subject.get(key(0)).await.unwrap(), None);
    }
}

#[tokio::test]
async fn a_hazelcast_entry_never_expires_before_its_fields() {
    let subject = Subject::new(StoreKind::Hazelcast).await;
    let Server::Hazelcast(map, _) = subject.server() else {
        unreachable!()
    };
    let ttl_after = async |number, record| {
        subject.merge([(key(number), record)], &[]).await.unwrap();
        map.expiry(&key(number).to_string())
            .await
            .unwrap()
            .unwrap()
            .ttl
    };
    assert_eq!(
        ttl_after(0, ended(0)).await,
        Some(Duration::from_secs(3661))
    );
    assert_eq!(
        ttl_after(0, ended(-1)).await,
        Some(Duration::from_secs(3661))
    );
    assert_eq!(ttl_after(0, ended(9000)).await, None);
    assert_eq!(
        ttl_after(1, record([field(Fact::Release, 0, None)])).await,
        None
    );
    assert_eq!(ttl_after(2, ended(1 << 40)).await, None);
}

#[tokio::test]
async fn the_receipt_of_a_merge_that_died_is_swept_and_that_of_a_running_one_is_not() {
    let subject = Subject::new(StoreKind::Redis).await;
    let server = subject.server();
    let running = format!("merge:{}:b", NOW.0);
    server.set(format!("merge:{}:a", NOW.0 - 3601), "1").await;
    server.set(&running, "1").await;
    eventually(async || {
        subject.store.sweep(NOW).await.unwrap();
        server.dump().await.into_keys().eq([running.clone()])
    })
    .await;
}
