//! A connection to Redis that mends itself, and leaves a server that is no longer the primary.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use redis::{ConnectionAddr, Pipeline, RedisError, RedisResult, Value};
use rescind_schemas::setup::Mistakes;
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    dialer::Dialer,
    endpoints::{Endpoints, Shape},
    link::{Info, Link},
    reply::unavailable,
};
use crate::{Config, Error};

const CALL_DEADLINE: Duration = Duration::from_millis(1500);
const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const MIN_PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSE: Duration = Duration::from_millis(500);

/// `None` while the first attempt to connect, or to reconnect, is under way.
type Status = Option<Result<Link, Error>>;

/// One server, the primary that sentinels name, or a cluster. While there is no connection, calls
/// fail at once.
pub struct RedisConnection {
    status: watch::Receiver<Status>,
    /// Asks the keeper to look at the connection now.
    doubt: Arc<Notify>,
    interruptions: Arc<AtomicU64>,
    _keeper: AbortOnDropHandle<()>,
}

impl RedisConnection {
    /// Does no I/O: the first call connects. It must be called inside a Tokio runtime.
    pub fn new(config: &Config) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        config.check_kind(&mut mistakes);
        config.check_prefix(&mut mistakes);
        let endpoints = mistakes.note(Endpoints::new(config));
        let endpoints = mistakes.finish_with(endpoints)?;
        let (sender, status) = watch::channel(None);
        let doubt = Arc::new(Notify::new());
        let interruptions = Arc::<AtomicU64>::default();
        let keeper = Keeper {
            endpoints,
            discovered: Vec::new(),
            status: sender,
            doubt: doubt.clone(),
            interruptions: interruptions.clone(),
        };
        Ok(Self {
            status,
            doubt,
            interruptions,
            _keeper: AbortOnDropHandle::new(tokio::spawn(keeper.run())),
        })
    }

    /// It grows before any answer can come over a new connection.
    pub(super) fn interruptions(&self) -> u64 {
        self.interruptions.load(Ordering::SeqCst)
    }

    /// The reply to each command, or the first error. This is no transaction, and a cluster keeps
    /// no order.
    pub async fn run(&self, pipeline: &Pipeline) -> Result<Vec<Value>, Error> {
        self.run_each(pipeline)
            .await?
            .into_iter()
            .collect::<Result<_, _>>()
            .map_err(unavailable)
    }

    pub(super) async fn run_each(
        &self,
        pipeline: &Pipeline,
    ) -> Result<Vec<RedisResult<Value>>, Error> {
        if pipeline.is_empty() {
            return Ok(Vec::new());
        }
        let replies = self
            .call(|mut link| async move { link.run(pipeline).await })
            .await?;
        let is_misdirected = |error: &RedisError| matches!(error.code(), None | Some("READONLY"));
        if replies
            .iter()
            .any(|reply| reply.as_ref().is_err_and(is_misdirected))
        {
            // A cluster's link reconnects by itself, so this is the only sign of it.
            self.interruptions.fetch_add(1, Ordering::SeqCst);
            self.doubt.notify_one();
        }
        Ok(replies)
    }

    /// See [`Link::info`].
    pub(super) async fn info(&self, section: &str, field: &str) -> Result<Vec<Info>, Error> {
        self.call(|mut link| async move { link.info(section, field).await })
            .await
    }

    async fn call<T, F: Future<Output = RedisResult<T>>>(
        &self,
        work: impl FnOnce(Link) -> F,
    ) -> Result<T, Error> {
        let calling = async { work(self.link().await?).await.map_err(unavailable) };
        within(CALL_DEADLINE, calling)
            .await
            .inspect_err(|_| self.doubt.notify_one())
    }

    async fn link(&self) -> Result<Link, Error> {
        if let Some(known) = self.status.borrow().clone() {
            return known;
        }
        self.doubt.notify_one();
        let known = self
            .status
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|known| known.clone());
        known.unwrap_or_else(|| Err(Error::Unavailable("the runtime has stopped".into())))
    }
}

/// The task that connects, checks the link every second, and replaces it when it is no good.
struct Keeper {
    endpoints: Endpoints,
    /// A cluster's primaries when it was last seen, in case those in the configuration are gone.
    discovered: Vec<ConnectionAddr>,
    status: watch::Sender<Status>,
    doubt: Arc<Notify>,
    interruptions: Arc<AtomicU64>,
}

impl Keeper {
    async fn run(mut self) {
        self.doubt.notified().await;
        let mut pause = MIN_PAUSE;
        loop {
            match within(CONNECT_DEADLINE, self.connect()).await {
                Ok(link) => {
                    self.status.send_replace(Some(Ok(link.clone())));
                    let reason = self.keep(link).await;
                    tracing::warn!(%reason, "reconnecting to Redis");
                    self.interruptions.fetch_add(1, Ordering::SeqCst);
                    self.status.send_replace(None);
                    pause = MIN_PAUSE;
                }
                Err(reason) => {
                    let was_failing = matches!(
                        self.status.send_replace(Some(Err(reason.clone()))),
                        Some(Err(_))
                    );
                    if !was_failing {
                        tracing::warn!(%reason, "not connected to Redis; trying again");
                    }
                    sleep(pause).await;
                    pause = MAX_PAUSE.min(pause * 2);
                }
            }
        }
    }

    async fn connect(&mut self) -> Result<Link, Error> {
        let Endpoints { shape, dialer } = &mut self.endpoints;
        let mut link = match shape {
            Shape::Single(address) => connect_to(dialer, address.clone()).await?,
            Shape::Sentinel(sentinels) => {
                let (host, port) = sentinels.primary().await?;
                connect_to(dialer, dialer.address(host, port)).await?
            }
            Shape::Cluster(seeds) => {
                let others = self
                    .discovered
                    .iter()
                    .filter(|address| !seeds.contains(address));
                let seeds: Vec<_> = seeds.iter().chain(others).cloned().collect();
                Link::cluster(dialer, &seeds).await.map_err(unavailable)?
            }
        };
        let primaries = self.check_roles(&mut link).await?;
        tracing::info!(?primaries, "connected to Redis");
        Ok(link)
    }

    /// Returns once the link is no good, with the reason.
    async fn keep(&mut self, mut link: Link) -> Error {
        loop {
            sleep(MIN_PAUSE).await;
            let _ = timeout(CHECK_INTERVAL, self.doubt.notified()).await;
            if let Err(reason) = self.check_roles(&mut link).await {
                return reason;
            }
            // A primary that was voted out does not know it while it is cut off from the sentinels.
            if let (Shape::Sentinel(sentinels), Link::Single(_, address)) =
                (&mut self.endpoints.shape, &link)
                && let Ok((host, port)) = sentinels.primary().await
                && self.endpoints.dialer.address(host, port) != **address
            {
                return Error::Unavailable("the sentinels name another primary".into());
            }
        }
    }

    /// The addresses of the link's servers, if all answer and none is a replica, which may lag.
    async fn check_roles(&mut self, link: &mut Link) -> Result<Vec<String>, Error> {
        let roles = within(CALL_DEADLINE, async {
            link.info("replication", "role").await.map_err(unavailable)
        })
        .await?;
        let mut primaries = Vec::new();
        for Info {
            address,
            value: role,
        } in roles
        {
            if role.as_deref() == Some("slave") {
                return Err(Error::Unavailable(format!(
                    "Redis at {address} is a replica, not a primary"
                )));
            }
            primaries.push(address);
        }
        let dialer = &self.endpoints.dialer;
        self.discovered = primaries
            .iter()
            .filter_map(|address| parse_address(dialer, address))
            .collect();
        Ok(primaries)
    }
}

/// From `host:port`, where an IPv6 host may be in brackets.
fn parse_address(dialer: &Dialer, address: &str) -> Option<ConnectionAddr> {
    let (host, port) = address.rsplit_once(':')?;
    let host = host.trim_matches(['[', ']']);
    Some(dialer.address(host.into(), port.parse().ok()?))
}

async fn connect_to(dialer: &Dialer, address: ConnectionAddr) -> Result<Link, Error> {
    let failed = |error| Error::Unavailable(format!("Redis at {address}: {error}"));
    within(CALL_DEADLINE, async {
        Link::single(dialer, address.clone()).await.map_err(failed)
    })
    .await
}

async fn within<T>(
    deadline: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    match timeout(deadline, work).await {
        Ok(result) => result,
        Err(_) => Err(Error::Unavailable(format!(
            "Redis did not answer within {deadline:?}"
        ))),
    }
}
