//! A call's way to the cluster: its turn, its route, its retries and its deadline.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::{Backoff, Cluster, Routes, Status};
use crate::frame::Message;
use crate::request::Request;
use crate::{Config, Error, Partitions};

/// A handle on a cluster. Clones share their connections, which close when the last one is dropped.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    config: Arc<Config>,
    /// One permit for each call that may be in flight.
    turns: Semaphore,
    lost_connections: Arc<AtomicU64>,
    /// Started by the first call, since making a client needs no runtime.
    cluster: OnceLock<ClusterTask>,
}

/// The task that keeps the connections, and what it has last published.
struct ClusterTask {
    status: watch::Receiver<Status>,
    _abort_on_drop: AbortOnDropHandle<()>,
}

impl Client {
    /// Does no I/O. The first call connects, and from then on the client reconnects by itself.
    /// While it has no connection, calls fail at once.
    pub fn new(config: Config) -> Self {
        let turns = Semaphore::new(config.max_in_flight.clamp(1, Semaphore::MAX_PERMITS));
        Self(Arc::new(Shared {
            config: Arc::new(config),
            turns,
            lost_connections: Arc::default(),
            cluster: OnceLock::new(),
        }))
    }

    /// How often a member has left or been cut off. Its partitions may have fallen back to backups.
    pub fn lost_connections(&self) -> u64 {
        self.0.lost_connections.load(Ordering::SeqCst)
    }

    /// The cluster's partitioning, which stays the same for the life of the client.
    pub async fn partitions(&self) -> Result<Partitions, Error> {
        self.within_deadline(async { Ok(self.routes().await?.partitions) })
            .await
    }

    /// Sends the request that `build` makes, again if need be, and returns its answer.
    pub(crate) async fn call(
        &self,
        build: impl FnOnce(Partitions) -> Result<Request, Error>,
    ) -> Result<Message, Error> {
        self.within_deadline(async {
            let _turn = self.0.turns.acquire().await;
            let mut routes = self.routes().await?;
            let request = build(routes.partitions)?;
            let mut backoff = Backoff::default();
            loop {
                if let Some(connection) = routes.to(request.partition) {
                    match connection.call(&request).await {
                        Err(error) if may_repeat(&request, &error) => {
                            tracing::debug!(%error, "repeating a Hazelcast call");
                        }
                        answer => return answer,
                    }
                }
                sleep(backoff.next_pause()).await;
                routes = self.routes().await?;
            }
        })
        .await
    }

    async fn within_deadline<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        timeout(self.0.config.call_timeout, work)
            .await
            .unwrap_or(Err(Error::Timeout))
    }

    /// Waits only for the end of the first attempt to connect.
    async fn routes(&self) -> Result<Arc<Routes>, Error> {
        let cluster = self.0.cluster.get_or_init(|| self.start_cluster_task());
        let mut status = cluster.status.clone();
        let known = match status.wait_for(Option::is_some).await {
            Ok(known) => known.clone(),
            Err(_) => None,
        };
        known.unwrap_or_else(|| {
            Err(Error::Unreachable(
                "the client's runtime has stopped".into(),
            ))
        })
    }

    fn start_cluster_task(&self) -> ClusterTask {
        let (sender, status) = watch::channel(None);
        let cluster = Cluster::new(
            self.0.config.clone(),
            sender,
            self.0.lost_connections.clone(),
        );
        ClusterTask {
            status,
            _abort_on_drop: AbortOnDropHandle::new(tokio::spawn(cluster.run())),
        }
    }
}

/// A deferred call has not run. An interrupted one may have, so it must be harmless to run twice.
fn may_repeat(request: &Request, error: &Error) -> bool {
    error.is_deferral() || (error.is_interruption() && request.repeatable)
}
