//! Every store against real servers, named by `REDIS_URL` and `HAZELCAST_MEMBERS` (see
//! `tests/servers up`).
#![allow(clippy::unwrap_used)]

mod equality;
mod expiry;
mod faults;
mod subject;

use std::time::Duration;

use rescind_schemas::{
    Digest, Fact, Field, Key, Lane, Millis, Only, Progress, Record, Seconds, Step, Topic, Waiting,
};

const JOURNAL: &str = "a \"journal\"/é";
const LANES: [Lane; 3] = [
    Topic::Commands.lane(0),
    Topic::Commands.lane(11),
    Topic::Holds.lane(0),
];
const NOW: Seconds = Seconds(1_800_000_000);

fn key(number: usize) -> Key {
    Digest::of(&[number.to_string().as_bytes()])
}

/// Times are seconds from `NOW`.
fn field(fact: Fact, at: i64, until: Option<i64>) -> Field {
    let time = |offset| Seconds(NOW.0 + offset);
    Field {
        fact,
        only: Only::new(),
        at: time(at),
        until: until.map(time),
        arrived: time(at),
    }
}

fn record(fields: impl IntoIterator<Item = Field>) -> Record {
    Record::new(Seconds(0), fields.into_iter().collect())
}

fn ended(at: i64) -> Record {
    record([field(Fact::End, at, Some(at + 3600))])
}

/// A step for every lane.
fn complete(from: i64, to: i64) -> Vec<Step> {
    let progress = Progress::Complete {
        as_of: Millis(NOW.millis().0 + to),
        waiting: Waiting::new(),
    };
    LANES
        .map(|lane| Step {
            lane,
            from,
            to,
            progress: progress.clone(),
        })
        .into()
}

async fn eventually(mut probe: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !probe().await {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), polling)
        .await
        .expect("the condition never held");
}
