//! One party's published keys: fetched, kept through an outage, and fetched again.
//!
//! A signature that no known key verifies may be forged, or made with a key that is newer than our
//! copy. To call a good event forged would lose a revocation. So a JWT is refused for its signature
//! only after a fetch that began after we saw it; if that fetch fails, the keys are unavailable, and
//! the sender can try again. Since anyone can cause such a fetch, callers share them, and they
//! begin at least a second apart. Keys that the configuration gives are never fetched.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use opentelemetry::{KeyValue, global};
use parking_lot::RwLock;
use rescind_schemas::{Secret, setup::Mistake};
use serde_json::Value;
use tokio::{
    sync::{Mutex, Semaphore},
    time::{Instant, sleep, sleep_until},
};
use url::Url;

use crate::{
    Discovery, FetchError, Jwt, Names, Outbound, VerifyingKey, discovery::discover, key::KeyUse,
    rule::BrokenRule,
};

const FETCH_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// Also bounds the work that a token without a `kid` can cause.
const MAX_KEYS: usize = 128;
/// Anyone can name an unknown key, and must not fill a listener with requests that wait for it.
const MAX_WAITING: usize = 256;

/// The keys that one party signs with, as last fetched.
pub struct Keys {
    /// Its owner's key in the configuration, such as `issuers.corp`.
    owner: String,
    source: KeySource,
    outbound: Outbound,
    known: RwLock<Arc<[Arc<VerifyingKey>]>>,
    had_any: AtomicBool,
    last_fetch: Arc<Mutex<Option<Fetch>>>,
    waiting: Semaphore,
}

/// Where a party's keys are, and how to ask for them.
pub(crate) struct KeySource {
    pub location: Location,
    pub authorization: Option<Secret>,
    pub key_use: KeyUse,
}

pub(crate) enum Location {
    Given(Value),
    Url(Url),
    Discovered(Discovery, Names),
}

struct Fetch {
    began: Instant,
    result: Result<usize, FetchError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyError {
    /// The key that it names did not sign it.
    Mismatch,
    /// It names no key that we know.
    Unknown,
    /// Either of those, and we could not look for newer keys.
    Unavailable,
}

impl Keys {
    pub(crate) fn new(
        owner: String,
        source: KeySource,
        outbound: &Outbound,
    ) -> Result<Arc<Self>, Mistake> {
        let known = match &source.location {
            Location::Given(jwks) => usable(jwks, source.key_use).filter(|keys| !keys.is_empty()),
            _ => Some(Vec::new()),
        };
        let known = known.ok_or_else(|| Mistake::new("jwks", BrokenRule::NoUsableKey))?;
        Ok(Arc::new(Self {
            owner,
            source,
            outbound: outbound.clone(),
            had_any: AtomicBool::new(!known.is_empty()),
            known: RwLock::new(known.into()),
            last_fetch: Arc::default(),
            waiting: Semaphore::new(MAX_WAITING),
        }))
    }

    /// The path of its party's table, such as `issuers.corp`.
    pub(crate) fn owner(&self) -> &str {
        &self.owner
    }

    /// Whether it has ever had a key to verify with.
    pub fn were_ever_known(&self) -> bool {
        self.had_any.load(Ordering::Relaxed)
    }

    /// Fetches for ever, so that a withdrawn key stops working.
    pub async fn maintain(self: Arc<Self>, interval: Duration) {
        loop {
            let pause = match self.refresh().await {
                Ok(_) => interval,
                Err(_) => RETRY_INTERVAL.min(interval),
            };
            sleep(pause).await;
        }
    }

    /// Waits for a fetch that began after this call, and gives the number of usable keys. Callers share fetches.
    pub async fn refresh(self: &Arc<Self>) -> Result<usize, FetchError> {
        self.refresh_unless(|| false).await
    }

    /// `suffices` may settle for what the fetch in progress brings.
    async fn refresh_unless(
        self: &Arc<Self>,
        suffices: impl Fn() -> bool,
    ) -> Result<usize, FetchError> {
        let _turn = self
            .waiting
            .try_acquire()
            .map_err(|_| FetchError::new("too many wait for these keys"))?;
        let asked = Instant::now();
        let mut last = self.last_fetch.clone().lock_owned().await;
        match &*last {
            Some(fetch) if fetch.began >= asked || suffices() => return fetch.result.clone(),
            // One hung fetch is all that a caller waits for.
            Some(Fetch {
                result: Err(error), ..
            }) if asked.elapsed() > FETCH_INTERVAL => return Err(error.clone()),
            Some(fetch) => sleep_until(fetch.began + FETCH_INTERVAL).await,
            None => {}
        }
        // In its own task, so that a caller who hangs up neither wastes the fetch nor escapes the rate limit.
        let keys = self.clone();
        let fetch = tokio::spawn(async move {
            let began = Instant::now();
            let result = keys.fetch().await;
            keys.report(&result, (*last).as_ref());
            last.insert(Fetch { began, result }).result.clone()
        });
        fetch
            .await
            .unwrap_or_else(|_| Err(FetchError::new("the process is stopping")))
    }

    /// Sets the metric, and logs a change from the fetch before.
    fn report(&self, result: &Result<usize, FetchError>, previous: Option<&Fetch>) {
        // Not made with `Keys`, which comes with the configuration and so before there is a meter.
        global::meter("rescind")
            .u64_gauge("rescind.keys.reachable")
            .with_description("1 if the last fetch of a party's keys worked, else 0")
            .build()
            .record(
                result.is_ok().into(),
                &[KeyValue::new("party", self.owner.clone())],
            );
        match (result, previous.map(|fetch| &fetch.result)) {
            (Err(error), None | Some(Ok(_))) => {
                tracing::warn!(party = self.owner, %error, "cannot fetch keys")
            }
            (Ok(_), Some(Err(_))) => {
                tracing::info!(party = self.owner, "keys are reachable again")
            }
            _ => {}
        }
    }

    /// Looks for newer keys if none that we know signed `jwt`. Some parties keep their `kid` when
    /// they change the key, so a mismatch proves as little as an unknown name.
    pub(crate) async fn verify(
        self: &Arc<Self>,
        jwt: &Jwt<'_>,
    ) -> Result<Arc<VerifyingKey>, KeyError> {
        let signer = self.verify_known(jwt);
        if signer.is_ok() || matches!(self.source.location, Location::Given(_)) {
            return signer;
        }
        let fetched = self.refresh_unless(|| self.verify_known(jwt).is_ok()).await;
        match self.verify_known(jwt) {
            // With no usable key at all, nothing can be told about any signature.
            Err(_) if matches!(fetched, Err(_) | Ok(0)) => Err(KeyError::Unavailable),
            settled => settled,
        }
    }

    pub(crate) fn verify_known(&self, jwt: &Jwt<'_>) -> Result<Arc<VerifyingKey>, KeyError> {
        let known = self.known.read().clone();
        let kid = jwt.header.kid.as_ref();
        let named = |key: &Arc<VerifyingKey>| kid.is_some() && key.public().kid.as_ref() == kid;
        for key in known.iter() {
            let is_candidate = named(key) || kid.is_none() || key.public().kid.is_none();
            if is_candidate && key.verifies(jwt) {
                return Ok(key.clone());
            }
        }
        if known.iter().any(named) {
            Err(KeyError::Mismatch)
        } else {
            Err(KeyError::Unknown)
        }
    }

    async fn fetch(&self) -> Result<usize, FetchError> {
        let authorization = self.source.authorization.as_ref();
        let url = match &self.source.location {
            Location::Given(_) => return Ok(self.known.read().len()),
            Location::Url(url) => url.clone(),
            Location::Discovered(kind, names) => {
                let metadata = discover(&self.outbound, *kind, names, authorization).await?;
                self.outbound.endpoint_in(&metadata, "jwks_uri")?
            }
        };
        let jwks = Value::from(self.outbound.get_json(&url, authorization).await?);
        // A provider that restarts can publish none for a moment. Believing it would refuse its
        // events for good.
        if jwks["keys"].as_array().is_some_and(Vec::is_empty) {
            return Err(FetchError::outage(&url, "the key set is empty"));
        }
        let mut fresh = usable(&jwks, self.source.key_use)
            .ok_or_else(|| FetchError::at(&url, "the answer has no `keys`"))?;
        let mut known = self.known.write();
        for old in known.iter() {
            match fresh.iter_mut().find(|new| new.public() == old.public()) {
                Some(new) => *new = old.clone(),
                None => old.withdraw(),
            }
        }
        self.had_any.fetch_or(!fresh.is_empty(), Ordering::Relaxed);
        *known = fresh.into();
        Ok(known.len())
    }
}

fn usable(jwks: &Value, key_use: KeyUse) -> Option<Vec<Arc<VerifyingKey>>> {
    let published = jwks.get("keys")?.as_array()?.iter();
    let parsed = published.filter_map(|jwk| VerifyingKey::from_jwk(jwk, key_use));
    let mut keys: Vec<Arc<VerifyingKey>> = Vec::new();
    for key in parsed.take(MAX_KEYS) {
        if keys.iter().all(|other| other.public() != key.public()) {
            keys.push(key.into());
        }
    }
    Some(keys)
}
