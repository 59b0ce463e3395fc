//! Belonging to a consumer group: a client that is told its partitions and commits offsets, but
//! fetches nothing.
//!
//! A group moves lanes between its members at any time, in a *rebalance*, and the caller hears of
//! it a little later. A commit that is sent in between could overwrite the offset of the lane's new
//! owner. And a member that is too busy to poll is thrown out of its group.
//!
//! The invariant: an offset is sent only for a lane that the caller was last told it has, and that
//! the group has given to this member.
//!
//! It holds because of two filters. `store` keeps only the lanes that `reassigned` last returned,
//! and `reassigned` forgets the offsets of lanes that have gone. Of those that are left, the
//! member's thread sends only the ones in `State::owned`, which the rebalance callback keeps on that
//! same thread. The thread does nothing but poll and commit, so a slow caller keeps its place.

use std::{
    future::pending,
    mem,
    sync::Arc,
    thread::{self, Thread},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use parking_lot::Mutex;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext},
    error::KafkaResult,
    types::RDKafkaRespErr,
};
use rescind_schemas::{Lane, Topic};
use tokio::sync::{oneshot, watch};

use super::client::{Cluster, PATIENCE, Witness, create, witnessed};
use crate::{Commits, Error, Membership};

/// Under load, commits are this far apart. On an idle pipeline one goes out at once.
const COMMIT_GAP: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(200);
/// Unchanged offsets are committed again, since librdkafka hides a commit's failure in only some partitions.
const REFRESH: Duration = Duration::from_secs(5);
const REJOIN: Duration = Duration::from_secs(2);
/// Longer than a rebalance that waits for a killed member.
const MAX_SILENCE: Duration = Duration::from_secs(20);

pub(super) struct Member {
    group_id: String,
    joined_at: Instant,
    state: Arc<Mutex<State>>,
    thread: Thread,
    assigned: watch::Receiver<Option<Vec<Lane>>>,
    /// What `reassigned` last returned.
    lanes: Option<Vec<Lane>>,
    /// Ready when the thread has ended.
    left: oneshot::Receiver<()>,
}

#[derive(Default)]
struct State {
    /// How far the caller has come, in the lanes that it believes to have.
    commits: Commits,
    /// Whether there is something new to commit.
    changed: bool,
    /// What the group has given this member. Empty during a rebalance.
    owned: Vec<Lane>,
    /// Whether the group has given it its share, which may be empty.
    has_its_share: bool,
    /// When it last had its share, and any commit that was due went through.
    worked_at: Option<Instant>,
    is_denied: bool,
    leaving: bool,
}

impl Member {
    pub fn join(cluster: Arc<Cluster>, group: &str, topics: &[Topic]) -> Result<Self, Error> {
        let (announce, assigned) = watch::channel(None);
        let (done, left) = oneshot::channel();
        let state = Arc::<Mutex<State>>::default();
        let group_id = cluster.group_id(group);
        let seat = Seat {
            cluster,
            group: group.into(),
            topics: topics.into(),
            state: state.clone(),
            announce,
        };
        let thread = thread::Builder::new()
            .name("journal-member".into())
            .spawn(move || {
                seat.hold();
                let _ = done.send(());
            });
        Ok(Self {
            group_id,
            joined_at: Instant::now(),
            state,
            thread: thread.map_err(Error::unavailable)?.thread().clone(),
            assigned,
            lanes: None,
            left,
        })
    }

    fn stop(&self) {
        self.state.lock().leaving = true;
        self.thread.unpark();
    }
}

#[async_trait]
impl Membership for Member {
    async fn reassigned(&mut self) -> Vec<Lane> {
        let differs = |assigned: &Option<Vec<Lane>>| assigned.is_some() && *assigned != self.lanes;
        let assigned = self
            .assigned
            .wait_for(differs)
            .await
            .ok()
            .and_then(|assigned| assigned.clone());
        let Some(lanes) = assigned else {
            return pending().await;
        };
        // If a lane comes back, our old position in it must not replace what another member has committed.
        self.state
            .lock()
            .commits
            .retain(|lane, _| lanes.contains(lane));
        self.lanes = Some(lanes.clone());
        lanes
    }

    fn store(&mut self, commits: Commits) {
        let mut state = self.state.lock();
        for (lane, commit) in commits {
            let is_ours = self.lanes.iter().flatten().any(|ours| *ours == lane);
            if is_ours && state.commits.get(&lane) != Some(&commit) {
                state.commits.insert(lane, commit);
                state.changed = true;
            }
        }
        self.thread.unpark();
    }

    fn trouble(&self) -> Option<Error> {
        let state = self.state.lock();
        if state.is_denied {
            return Some(Error::GroupDenied(self.group_id.clone()));
        }
        let silence = state.worked_at.unwrap_or(self.joined_at).elapsed();
        (silence > MAX_SILENCE).then(|| {
            Error::Unavailable(format!(
                "the consumer group {} gives no partitions, or takes no commits",
                self.group_id
            ))
        })
    }

    async fn leave(mut self: Box<Self>) {
        self.stop();
        // Without Kafka there is no one to tell, and the session runs out by itself.
        let _ = tokio::time::timeout(PATIENCE, &mut self.left).await;
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The member's side that lives on its thread.
#[derive(Clone)]
struct Seat {
    cluster: Arc<Cluster>,
    group: String,
    topics: Vec<Topic>,
    state: Arc<Mutex<State>>,
    announce: watch::Sender<Option<Vec<Lane>>>,
}

impl Seat {
    /// Stays in the group until the member leaves, with a new client whenever one fails.
    fn hold(&self) {
        while let Err(error) = self.attend() {
            tracing::warn!(group = self.group, %error, "joining the group anew");
            thread::sleep(REJOIN);
            if self.state.lock().leaving {
                return;
            }
        }
    }

    /// Returns when the member leaves, or its client is beyond repair. Dropping the client tells the group.
    fn attend(&self) -> Result<(), Error> {
        let context = Rebalances {
            witness: Witness::default(),
            seat: self.clone(),
        };
        let mut client: BaseConsumer<Rebalances> =
            create(&self.cluster.settings(Some(&self.group)), context)?;
        let this = thread::current();
        client.set_nonempty_callback(move || this.unpark());
        let names: Vec<&str> = self
            .topics
            .iter()
            .map(|topic| self.cluster.name(*topic))
            .collect();
        client.subscribe(&names).map_err(Error::unavailable)?;
        let mut committed_at = Instant::now();
        let mut failing = false;
        loop {
            while client.context().witness.poll(&client).is_some() {}
            if let Some((_, reason)) = client.client().fatal_error() {
                return Err(Error::Unavailable(reason));
            }
            let mut state = self.state.lock();
            let changed = mem::take(&mut state.changed);
            let leaving = state.leaving;
            state.is_denied = client.context().witness.is_denied_its_group();
            if state.has_its_share && !failing {
                state.worked_at = Some(Instant::now());
            }
            drop(state);

            let due = changed || failing || committed_at.elapsed() >= REFRESH;
            if due {
                let result = self.commit(&client);
                if !failing && let Err(error) = &result {
                    tracing::info!(group = self.group, %error, "a commit failed, and will be tried again");
                }
                committed_at = Instant::now();
                failing = result.is_err();
            }
            if leaving {
                return Ok(());
            }
            if due {
                thread::sleep(if failing { RETRY } else { COMMIT_GAP });
            } else {
                thread::park_timeout(Duration::from_secs(1));
            }
        }
    }

    fn commit(&self, client: &BaseConsumer<Rebalances>) -> KafkaResult<()> {
        let mut list = TopicPartitionList::new();
        {
            let state = self.state.lock();
            for (lane, commit) in &state.commits {
                if !state.owned.contains(lane) {
                    continue;
                }
                let mut item = list.add_partition(self.cluster.name(lane.topic), lane.partition);
                item.set_offset(Offset::Offset(commit.next))?;
                if let Some(metadata) = &commit.metadata {
                    item.set_metadata(metadata);
                }
            }
        }
        if list.count() == 0 {
            return Ok(());
        }
        let result = client.commit(&list, CommitMode::Sync);
        let witness = &client.context().witness;
        witness.note_group_answer(result.as_ref().err());
        result
    }
}

/// The client's callbacks, which run on the member's thread while it polls.
struct Rebalances {
    witness: Witness,
    seat: Seat,
}

witnessed!(Rebalances);

impl ConsumerContext for Rebalances {
    fn rebalance(
        &self,
        client: &BaseConsumer<Self>,
        event: RDKafkaRespErr,
        list: &mut TopicPartitionList,
    ) {
        self.witness.count();
        let Seat {
            cluster,
            group,
            state,
            announce,
            ..
        } = &self.seat;
        let answered = if event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let items = list.elements();
            let mut lanes: Vec<_> = items
                .iter()
                .filter_map(|item| cluster.lane(item.topic(), item.partition()))
                .collect();
            lanes.sort();
            {
                let mut state = state.lock();
                state.owned = lanes.clone();
                state.has_its_share = true;
                state.changed = true;
            }
            self.witness.note_group_answer(None);
            announce.send_replace(Some(lanes));
            // An empty assignment answers the group, and leaves the fetching to a reader.
            client.assign(&TopicPartitionList::new())
        } else {
            // The caller is not told: it works on until the new assignment is known, which is often the same.
            {
                let mut state = state.lock();
                state.owned.clear();
                state.has_its_share = false;
            }
            client.unassign()
        };
        if let Err(error) = answered {
            tracing::warn!(group, %error, "cannot answer a rebalance");
        }
    }
}
