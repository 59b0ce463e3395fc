//! The consumer loop.

use std::{collections::BTreeSet, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use rescind_journal::{Batch, Consumer, Draft, Failure, Journal, Placement, Positions, follow};
use rescind_schemas::{Lane, Topic::Received};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{Site, await_committed, eventually, numbered, soon};

on_both!(
    a_failed_batch_comes_again,
    lanes_move_between_members_and_nothing_is_missed,
    without_a_group_each_gets_all,
    a_long_backlog_comes_whole_past_a_failure
);

const GROUP: &str = "tally";

async fn a_failed_batch_comes_again(site: Site) {
    let journal = site.open().await;
    journal.append(numbered(Received, 0..50)).await.unwrap();
    let follower = Follower::start(&journal, Some(GROUP), 2);
    await_committed(&journal, GROUP, &journal.ends(&[Received]).await.unwrap()).await;
    assert_eq!(follower.stop().await, (0..50).collect());
}

async fn lanes_move_between_members_and_nothing_is_missed(site: Site) {
    let journal = site.open().await;
    let all = journal.ends(&[Received]).await.unwrap().len();
    let deliver = async |numbers| {
        journal.append(numbered(Received, numbers)).await.unwrap();
        await_committed(&journal, GROUP, &journal.ends(&[Received]).await.unwrap()).await;
    };
    let first = Follower::start(&journal, Some(GROUP), 0);
    deliver(0..20).await;

    let second = Follower::start(&site.open().await, Some(GROUP), 0);
    eventually(async || second.lanes() == Some(all / 2) && first.lanes() == Some(all - all / 2))
        .await;
    deliver(20..40).await;
    let earlier = first.stop().await;
    deliver(40..60).await;

    assert_eq!(second.lanes(), Some(all));
    let later = second.stop().await;
    assert!(earlier.is_disjoint(&later));
    assert_eq!(&earlier | &later, (0..60).collect());
}

async fn without_a_group_each_gets_all(site: Site) {
    let journal = site.open().await;
    let followers = [
        Follower::start(&journal, None, 0),
        Follower::start(&journal, None, 1),
    ];
    journal.append(numbered(Received, 0..50)).await.unwrap();
    for follower in followers {
        eventually(async || follower.seen.lock().numbers.len() == 50).await;
        follower.stop().await;
    }
}

async fn a_long_backlog_comes_whole_past_a_failure(site: Site) {
    let journal = site.open().await;
    let drafts = (0..20_000).map(|number| Draft::new(Received, Placement::Any, &number));
    journal.append(drafts.collect()).await.unwrap();
    let follower = Follower::start(&journal, Some(GROUP), 1);
    await_committed(&journal, GROUP, &journal.ends(&[Received]).await.unwrap()).await;
    assert_eq!(follower.stop().await, (0..20_000).collect());
}

struct Follower {
    seen: Arc<Mutex<Seen>>,
    shutdown: CancellationToken,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Seen {
    lanes: Option<usize>,
    numbers: BTreeSet<u32>,
}

impl Follower {
    /// It fails on its first `failures` batches.
    fn start(journal: &Journal, group: Option<&'static str>, failures: usize) -> Self {
        let seen = Arc::default();
        let shutdown = CancellationToken::new();
        let mut tally = Tally {
            journal: journal.clone(),
            seen: Arc::clone(&seen),
            failures,
        };
        let journal = journal.clone();
        let stop = shutdown.clone();
        let task =
            tokio::spawn(
                async move { follow(&journal, group, &[Received], &mut tally, &stop).await },
            );
        Self {
            seen,
            shutdown,
            task,
        }
    }

    fn lanes(&self) -> Option<usize> {
        self.seen.lock().lanes
    }

    async fn stop(self) -> BTreeSet<u32> {
        self.shutdown.cancel();
        soon(self.task).await.unwrap();
        self.seen.lock().numbers.clone()
    }
}

struct Tally {
    journal: Journal,
    seen: Arc<Mutex<Seen>>,
    failures: usize,
}

#[async_trait]
impl Consumer for Tally {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        let from = self.journal.resume_committed(GROUP, lanes).await?;
        self.seen.lock().lanes = Some(lanes.len());
        Ok(from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        if self.failures > 0 {
            self.failures -= 1;
            return Err("not this time".into());
        }
        self.seen.lock().numbers.extend(
            batch
                .entries
                .iter()
                .map(|entry| entry.parse::<u32>().unwrap()),
        );
        Ok(())
    }
}
