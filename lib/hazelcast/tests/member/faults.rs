//! What the client does when a member is down, silent, or turns a call away.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rescind_hazelcast::{Client, Config, Error, Map};

use crate::proxy::{self, Action, GET_ALL, PING, PUT_IF_ABSENT};
use crate::{config, eventually, fresh_map, get};

async fn map_behind(config: Config, decide: impl FnMut(i32) -> Action + Send + 'static) -> Map {
    fresh_map(&Client::new(Config {
        members: vec![proxy::start(decide).await],
        ..config
    }))
}

/// Applies `actions` to the first requests of one kind.
fn at_first(target: i32, actions: Vec<Action>) -> impl FnMut(i32) -> Action {
    let mut actions = actions.into_iter();
    move |kind| {
        if kind == target {
            actions.next().unwrap_or(Action::Pass)
        } else {
            Action::Pass
        }
    }
}

#[tokio::test]
async fn calls_fail_while_the_cluster_is_down_and_work_once_it_is_up() {
    let up = Arc::new(AtomicBool::new(false));
    let is_up = up.clone();
    let map = map_behind(config(), move |_| {
        if is_up.load(SeqCst) {
            Action::Pass
        } else {
            Action::HangUp
        }
    })
    .await;
    assert!(matches!(
        map.get_together(&["key"]).await,
        Err(Error::Unreachable(_))
    ));
    up.store(true, SeqCst);
    eventually(async || map.get_together(&["key"]).await.is_ok()).await;
}

#[tokio::test]
async fn one_dead_address_among_others_does_no_harm() {
    let mut config = config();
    config
        .members
        .insert(0, proxy::start(|_| Action::Swallow).await);
    assert_eq!(get(&fresh_map(&Client::new(config)), "key").await, None);
}

#[tokio::test]
async fn a_write_is_repeated_during_a_migration_but_not_after_other_errors() {
    let migrating = 39;
    let wrong_target = 62;
    let split_brain = 42;
    let refusals = [split_brain, migrating, wrong_target]
        .map(Action::Refuse)
        .into();
    let map = map_behind(config(), at_first(PUT_IF_ABSENT, refusals)).await;
    assert!(matches!(
        map.put_if_absent("key", "1", None).await,
        Err(Error::Server { code: 42, .. })
    ));
    assert_eq!(map.put_if_absent("key", "2", None).await, Ok(None));
    assert_eq!(get(&map, "key").await.as_deref(), Some("2"));
}

#[tokio::test]
async fn a_read_is_repeated_when_its_member_leaves() {
    let map = map_behind(config(), at_first(GET_ALL, vec![Action::Refuse(33)])).await;
    assert_eq!(map.get_together(&["key"]).await, Ok(vec![None]));
}

#[tokio::test]
async fn a_write_on_a_broken_connection_is_reported_and_the_client_reconnects() {
    let map = map_behind(config(), at_first(PUT_IF_ABSENT, vec![Action::HangUp])).await;
    assert!(matches!(
        map.put_if_absent("key", "1", None).await,
        Err(Error::Disconnected(_))
    ));
    eventually(async || map.put_if_absent("key", "2", None).await.is_ok()).await;
    assert_eq!(get(&map, "key").await.as_deref(), Some("2"));
}

#[tokio::test]
async fn an_unanswered_call_holds_its_turn_until_its_deadline() {
    let config = Config {
        call_timeout: Duration::from_secs(2),
        max_in_flight: 1,
        ..config()
    };
    let map = map_behind(config, at_first(PUT_IF_ABSENT, vec![Action::Swallow])).await;
    eventually(async || map.get_together(&["key"]).await.is_ok()).await;
    let mut unanswered = std::pin::pin!(map.put_if_absent("key", "1", None));
    assert!(futures_util::poll!(&mut unanswered).is_pending());
    assert_eq!(map.get_together(&["key"]).await, Err(Error::Timeout));
    assert_eq!(unanswered.await, Err(Error::Timeout));
    eventually(async || map.get_together(&["key"]).await.is_ok()).await;
}

#[tokio::test]
async fn heartbeats_keep_an_idle_connection_and_expose_a_silent_member() {
    let pings = Arc::new(AtomicUsize::new(0));
    let counted = pings.clone();
    let mut silent = false;
    let map = map_behind(
        Config {
            silence_timeout: Duration::from_secs(3),
            ..config()
        },
        move |kind| {
            counted.fetch_add(usize::from(kind == PING), SeqCst);
            silent |= kind == PUT_IF_ABSENT;
            if silent {
                Action::Swallow
            } else {
                Action::Pass
            }
        },
    )
    .await;
    eventually(async || map.get_together(&["key"]).await.is_ok()).await;
    eventually(async || pings.load(SeqCst) > 5).await;
    let error = map.put_if_absent("key", "1", None).await.unwrap_err();
    assert!(error.to_string().contains("silent"), "{error}");
    // The relay stays silent: the client comes back by the address that the member announced.
    eventually(async || map.get_together(&["key"]).await.is_ok()).await;
}

#[tokio::test]
async fn any_member_serves_when_the_owner_cannot_be_reached() {
    // Hazelcast gives partitions their owners on first use.
    get(&fresh_map(&Client::new(config())), "key").await;
    let map = fresh_map(&Client::new(Config {
        members: vec![proxy::start_as_bystander().await],
        ..config()
    }));
    for key in (0..50).map(|n| n.to_string()) {
        map.put_if_absent(&key, "1", None).await.unwrap();
        assert_eq!(get(&map, &key).await.as_deref(), Some("1"));
    }
}
