//! The client against a real member, named by `HAZELCAST_MEMBERS` (see `tests/servers up hazelcast`).
#![allow(clippy::unwrap_used)]

mod faults;
mod operations;
mod proxy;

use std::time::Duration;

use rescind_hazelcast::{Client, Config, Map};

const PATIENCE: Duration = Duration::from_secs(60);

fn config() -> Config {
    let members = std::env::var("HAZELCAST_MEMBERS")
        .expect("HAZELCAST_MEMBERS: run `tests/servers up hazelcast`");
    let members = members.split(',').map(str::to_owned).collect();
    Config {
        call_timeout: PATIENCE,
        silence_timeout: PATIENCE,
        ..Config::new(members)
    }
}

fn fresh_map(client: &Client) -> Map {
    client.map(&format!("test-{}", uuid::Uuid::new_v4()))
}

async fn get(map: &Map, key: &str) -> Option<String> {
    map.get_together(&[key]).await.unwrap().remove(0)
}

async fn eventually(mut probe: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !probe().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, polling)
        .await
        .expect("the condition never held");
}
