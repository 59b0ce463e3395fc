//! The task that keeps a connection to every member and publishes who owns which partition.
//!
//! One connection at a time is the *guide*: its member is asked to report each change to the
//! cluster, and the other connections are opened and closed to match. When the guide is lost,
//! another takes its place.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::connection::Connection;
use crate::reply::{MemberId, View, Welcome};
use crate::request::Request;
use crate::{Config, Error, Partitions};

/// `None` until the first attempt to connect has ended.
pub(crate) type Status = Option<Result<Arc<Routes>, Error>>;

/// Which connection a call should take.
pub(crate) struct Routes {
    pub partitions: Partitions,
    owners: HashMap<u32, MemberId>,
    connections: HashMap<MemberId, Arc<Connection>>,
}

impl Routes {
    /// The partition's owner if it can be reached, else any member, which forwards the call.
    pub fn to(&self, partition: Option<u32>) -> Option<&Connection> {
        let owner = partition.and_then(|partition| self.owners.get(&partition));
        let to_owner = owner.and_then(|owner| self.connections.get(owner));
        to_owner
            .into_iter()
            .chain(self.connections.values())
            .map(Arc::as_ref)
            .find(|connection| connection.failure().is_none())
    }
}

/// Pauses that double from 10 ms to a second, with jitter so that clients do not return all at once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub fn next_pause(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(10), Duration::from_secs(1));
        // Between half of the pause and all of it.
        let random_byte = u32::from(uuid::Uuid::new_v4().as_bytes()[0]);
        self.0 / 2 + self.0 * random_byte / 512
    }
}

type Opened = Result<(Connection, Welcome), Error>;

pub(crate) struct Cluster {
    config: Arc<Config>,
    client: uuid::Uuid,
    status: watch::Sender<Status>,
    changed: Arc<Notify>,
    lost_connections: Arc<AtomicU64>,
    /// Fixed by the first login. Callers group keys by it, and a member silently ignores keys of another partition.
    partitions: Option<Partitions>,
    view: View,
    connections: HashMap<MemberId, Arc<Connection>>,
}

impl Cluster {
    pub fn new(
        config: Arc<Config>,
        status: watch::Sender<Status>,
        lost_connections: Arc<AtomicU64>,
    ) -> Self {
        Self {
            config,
            client: uuid::Uuid::new_v4(),
            status,
            changed: Arc::default(),
            lost_connections,
            partitions: None,
            view: View::default(),
            connections: HashMap::new(),
        }
    }

    pub async fn run(mut self) {
        let mut backoff = Backoff::default();
        loop {
            let started = tokio::time::Instant::now();
            let reason = match self.entry_point().await {
                Ok(guide) => self.follow(&guide).await,
                Err(reason) => reason,
            };
            self.forget_closed();
            if self.connections.is_empty() {
                self.publish_failure(reason);
            }
            if started.elapsed() > self.config.silence_timeout * 2 {
                backoff = Backoff::default();
            }
            sleep(backoff.next_pause()).await;
        }
    }

    /// An open connection, or else a new one to whichever known address answers first.
    async fn entry_point(&mut self) -> Result<Arc<Connection>, Error> {
        if let Some(open) = self.connections.values().next() {
            return Ok(open.clone());
        }
        let addresses: HashSet<_> = self
            .config
            .members
            .iter()
            .chain(self.view.members.values())
            .cloned()
            .collect();
        let mut attempts: FuturesUnordered<_> = addresses
            .into_iter()
            .map(|address| self.open(address.clone()).map(|opened| (address, opened)))
            .collect();
        let mut failure = None;
        while let Some((address, opened)) = attempts.next().await {
            match opened.and_then(|(connection, welcome)| self.admit(connection, &welcome)) {
                Ok(connection) => {
                    tracing::info!(address, "connected to Hazelcast");
                    return Ok(connection);
                }
                // A refusal says more than another address's silence.
                Err(refusal @ (Error::Login(_) | Error::PartitionCountChanged { .. })) => {
                    failure = Some(refusal)
                }
                Err(error) => {
                    let reason = match error {
                        Error::Disconnected(reason) => reason,
                        other => other.to_string(),
                    };
                    failure.get_or_insert(Error::Unreachable(format!("{address}: {reason}")));
                }
            }
        }
        Err(failure.unwrap_or_else(|| Error::Unreachable("no member is configured".into())))
    }

    /// Keeps the connections in line with `guide`'s view of the cluster, until `guide` is lost.
    async fn follow(&mut self, guide: &Connection) -> Error {
        self.publish_routes();
        let watching = timeout(
            self.config.silence_timeout,
            guide.call(&Request::watch_cluster()),
        )
        .await;
        if let Err(reason) = watching.unwrap_or(Err(Error::Timeout)) {
            guide.close();
            return reason;
        }
        let mut attempts = FuturesUnordered::new();
        let mut dialling = HashSet::new();
        let mut backoffs = HashMap::<MemberId, Backoff>::new();
        loop {
            if let Some(reason) = guide.failure() {
                return reason;
            }
            self.adopt_view_of(guide);
            backoffs.retain(|member, _| self.view.members.contains_key(member));
            for (&member, address) in &self.view.members {
                if !self.connections.contains_key(&member) && dialling.insert(member) {
                    let pause = sleep(backoffs.entry(member).or_default().next_pause());
                    let opening = self.open(address.clone());
                    attempts.push(pause.then(|()| opening).map(move |opened| (member, opened)));
                }
            }
            tokio::select! {
                () = self.changed.notified() => {}
                Some((member, opened)) = attempts.next() => {
                    dialling.remove(&member);
                    match opened {
                        // Another id at that address is a new member, perhaps of another cluster.
                        Ok((connection, welcome)) if welcome.member == member => {
                            let _ = self.admit(connection, &welcome);
                        }
                        Ok(_) => {}
                        Err(error) => tracing::debug!(%error, "cannot connect to a Hazelcast member"),
                    }
                }
            }
        }
    }

    fn adopt_view_of(&mut self, guide: &Connection) {
        let view = guide.view();
        // Events may arrive after the answer to the request for them.
        if !view.members.is_empty() {
            self.view = view;
        }
        // A member that was voted out may be frozen, or serve its own half of a split cluster.
        for (member, connection) in &self.connections {
            let is_guide = std::ptr::eq(connection.as_ref(), guide);
            if !self.view.members.contains_key(member) && !is_guide {
                connection.close();
            }
        }
        self.forget_closed();
        self.publish_routes();
    }

    fn open(&self, address: String) -> BoxFuture<'static, Opened> {
        let config = self.config.clone();
        let client = self.client;
        let changed = self.changed.clone();
        async move { Connection::open(&address, &config, client, changed).await }.boxed()
    }

    /// Keeps a new connection, unless its cluster has another number of partitions.
    fn admit(
        &mut self,
        connection: Connection,
        welcome: &Welcome,
    ) -> Result<Arc<Connection>, Error> {
        let before = *self.partitions.get_or_insert(welcome.partitions);
        if before != welcome.partitions {
            return Err(Error::PartitionCountChanged {
                before: before.count(),
                now: welcome.partitions.count(),
            });
        }
        let connection = Arc::new(connection);
        self.connections.insert(welcome.member, connection.clone());
        Ok(connection)
    }

    fn forget_closed(&mut self) {
        let before = self.connections.len();
        self.connections
            .retain(|_, connection| connection.failure().is_none());
        if self.connections.len() < before {
            self.lost_connections.fetch_add(1, Ordering::SeqCst);
        }
    }

    fn publish_routes(&self) {
        if let Some(partitions) = self.partitions {
            let routes = Routes {
                partitions,
                owners: self.view.owners.clone(),
                connections: self.connections.clone(),
            };
            self.status.send_replace(Some(Ok(Arc::new(routes))));
        }
    }

    fn publish_failure(&self, error: Error) {
        let previous = self.status.send_replace(Some(Err(error.clone())));
        let was_failing = matches!(previous, Some(Err(_)));
        if !was_failing {
            tracing::warn!(%error, "not connected to Hazelcast; trying again");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_at_most_a_second() {
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..100).map(|_| backoff.next_pause().as_millis()).collect();
        assert!((5..=10).contains(&pauses[0]));
        assert!(pauses[7..].iter().all(|pause| (500..=1000).contains(pause)));
    }
}
