//! Each map operation, on a member that behaves.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use rescind_hazelcast::{Client, Config, Credentials, Cursor, Error, Expiry, MapSettings};

use crate::{config, eventually, fresh_map, get};

const HOUR: Duration = Duration::from_secs(3600);

async fn keys_in_partition(client: &Client, partition: u32, count: usize) -> Vec<String> {
    let partitions = client.partitions().await.unwrap();
    (0..)
        .map(|n| format!("key-{n}"))
        .filter(|key| partitions.of(key) == partition)
        .take(count)
        .collect()
}

#[tokio::test]
async fn writes_happen_only_on_their_condition() {
    let map = fresh_map(&Client::new(config()));
    assert!(!map.replace_if_same("Zoë", "", "0").await.unwrap());
    assert_eq!(map.put_if_absent("Zoë", "🔑", None).await.unwrap(), None);
    assert_eq!(
        map.put_if_absent("Zoë", "2", None)
            .await
            .unwrap()
            .as_deref(),
        Some("🔑")
    );
    assert!(!map.replace_if_same("Zoë", "2", "3").await.unwrap());
    assert!(map.replace_if_same("Zoë", "🔑", "").await.unwrap());
    assert!(!map.remove_if_same("Zoë", "🔑").await.unwrap());
    assert_eq!(get(&map, "Zoë").await.as_deref(), Some(""));
    assert!(map.remove_if_same("Zoë", "").await.unwrap());
    assert_eq!(get(&map, "Zoë").await, None);
}

#[tokio::test]
async fn an_entry_expires() {
    let map = fresh_map(&Client::new(config()));
    assert_eq!(
        map.put_if_absent("key", "1", Some(Duration::from_secs(1)))
            .await
            .unwrap(),
        None
    );
    eventually(async || get(&map, "key").await.is_none()).await;
}

/// The blocklist's safety rests on this.
#[tokio::test]
async fn a_replacement_clears_the_ttl_and_a_failed_write_leaves_it() {
    let map = fresh_map(&Client::new(config()));
    assert_eq!(map.expiry("key").await.unwrap(), None);
    map.put_if_absent("key", "1", Some(HOUR)).await.unwrap();
    map.put_if_absent("key", "2", Some(HOUR / 2)).await.unwrap();
    map.replace_if_same("key", "2", "3").await.unwrap();
    assert_eq!(
        map.expiry("key").await.unwrap(),
        Some(Expiry {
            ttl: Some(HOUR),
            max_idle: None
        })
    );
    map.replace_if_same("key", "1", "4").await.unwrap();
    assert_eq!(map.expiry("key").await.unwrap(), Some(Expiry::default()));
}

/// A member finds a key in `getAll` only if its own hash agrees with the partition that we name.
#[tokio::test]
async fn many_pipelined_calls_each_get_their_own_answer() {
    let map = fresh_map(&Client::new(Config {
        max_in_flight: 300,
        ..config()
    }));
    let keys: Vec<_> = (0..2000)
        .map(|n| format!("{n}{}", "é".repeat(n % 7)))
        .collect();
    try_join_all(keys.iter().map(|key| map.put_if_absent(key, key, None)))
        .await
        .unwrap();
    let values = futures_util::future::join_all(keys.iter().map(|key| get(&map, key))).await;
    assert_eq!(values, keys.into_iter().map(Some).collect::<Vec<_>>());
}

#[tokio::test]
async fn keys_are_read_together_only_within_a_partition() {
    let client = Client::new(config());
    let map = fresh_map(&client);
    let keys = keys_in_partition(&client, 5, 2).await;
    let stranger = keys_in_partition(&client, 6, 1).await;
    map.put_if_absent(&keys[1], "1", None).await.unwrap();
    let values = map
        .get_together(&[&keys[1], &keys[0], &keys[1]])
        .await
        .unwrap();
    assert_eq!(values, [Some("1".into()), None, Some("1".into())]);
    assert_eq!(
        map.get_together(&[&keys[0], &stranger[0]]).await,
        Err(Error::MixedPartitions)
    );
}

#[tokio::test]
async fn pages_cover_a_partition() {
    let client = Client::new(config());
    let map = fresh_map(&client);
    let keys = keys_in_partition(&client, 9, 50).await;
    try_join_all(keys.iter().map(|key| map.put_if_absent(key, "1", None)))
        .await
        .unwrap();
    let mut seen = BTreeSet::new();
    let mut pages = 0;
    let mut next = Some(Cursor::start_of(9));
    while let Some(cursor) = next {
        let page = map.page(&cursor, 10).await.unwrap();
        seen.extend(page.entries.into_iter().map(|(key, _)| key));
        pages += 1;
        next = page.next;
    }
    assert_eq!(seen, keys.into_iter().collect());
    assert!(pages > 1);
}

#[tokio::test]
async fn the_default_settings_are_read() {
    let defaults = MapSettings {
        sync_backups: 1,
        reads_backups: false,
        default_expiry: Expiry::default(),
        evicts: false,
        merge_policy: "com.hazelcast.spi.merge.PutIfAbsentMergePolicy".into(),
    };
    assert_eq!(
        fresh_map(&Client::new(config())).settings().await,
        Ok(defaults)
    );
}

#[tokio::test]
async fn a_value_past_the_limit_is_refused_and_harms_nothing() {
    let map = fresh_map(&Client::new(config()));
    assert_eq!(
        map.put_if_absent("key", &"x".repeat(16 << 20), None).await,
        Err(Error::TooLarge)
    );
    let large = "x".repeat(1 << 20);
    map.put_if_absent("key", &large, None).await.unwrap();
    assert_eq!(get(&map, "key").await, Some(large));
}

#[tokio::test]
async fn a_wrong_login_is_named() {
    let credentials = Some(Credentials {
        username: "jane".into(),
        password: "wrong".into(),
    });
    for config in [
        Config {
            cluster_name: "other".into(),
            ..config()
        },
        Config {
            credentials,
            ..config()
        },
    ] {
        assert!(matches!(
            Client::new(config).partitions().await,
            Err(Error::Login(_))
        ));
    }
}
