//! One declared stream: what its tasks share, and how they call its transmitter.

use std::{
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use reqwest::{Method, StatusCode, header};
use rescind_journal::Journal;
use rescind_schemas::{
    Millis, Secret,
    setup::{Mistake, MistakeKind, Mistakes},
};
use rescind_trust::{Answer, Credential, FetchError, Outbound, RefusedCall, Transmitter};
use serde_json::Value;
use tokio::sync::{Notify, OnceCell, watch};
use url::Url;

use crate::{
    Configuration, Metadata, StreamConfig, StreamError, access,
    error::excerpt,
    health::{Health, KEPT, POLLED, START},
    state::Deployment,
};

const MAX_CRITICAL_MEMBERS: usize = 16;

/// A stream over HTTP, as the configuration declares it. Its methods call the transmitter.
pub struct Stream {
    pub(crate) transmitter: Arc<Transmitter>,
    pub(crate) config: StreamConfig,
    /// The URIs to ask for, sorted.
    pub(crate) events: Vec<String>,
    pub(crate) outbound: Outbound,
    credential: Option<Credential>,
    /// The transmitter's discovery document, as last fetched.
    pub(crate) metadata: RwLock<Option<Arc<Metadata>>>,
    /// The stream as last seen, while it is enabled.
    pub(crate) enabled: watch::Sender<Option<Configuration>>,
    /// Where to poll, while what comes from there would be admitted.
    pub(crate) poll_url: watch::Sender<Option<Url>>,
    /// Has the keeper look at the stream soon.
    pub(crate) doubt: Notify,
    pub(crate) health: Health,
    pub(crate) seen: Mutex<Seen>,
    /// A verification has failed, perhaps since this transmitter sends only those that a stream requests.
    pub(crate) must_request_verifications: AtomicBool,
    /// Every stream that the journal has heard from, the latest first, once it has all been read.
    pub(crate) ever_heard: OnceLock<Vec<String>>,
    /// Set once the journal is known.
    pub(crate) deployment: OnceLock<Deployment>,
    journal_config: rescind_journal::Config,
    /// The service's, or else attached when it is first needed.
    journal: OnceCell<Journal>,
}

/// What deliveries have shown this process, for the keeper.
#[derive(Clone, Copy, Default)]
pub(crate) struct Seen {
    /// When a SET was last admitted.
    pub admitted_at: Option<Millis>,
    /// Since then, a SET that was made at this time or later was pushed without our secret.
    pub stale_secret_at: Option<Millis>,
    /// When this process began to poll.
    pub first_polled_at: Option<Millis>,
    /// Whether the last poll found nothing waiting.
    pub is_drained: bool,
}

impl Seen {
    pub fn has_admitted_since(self, time: Millis) -> bool {
        self.admitted_at.is_some_and(|admitted| admitted >= time)
    }

    pub fn has_a_stale_secret_since(self, time: Millis) -> bool {
        self.stale_secret_at.is_some_and(|stale| stale >= time)
    }
}

impl Stream {
    pub(crate) fn new(
        config: StreamConfig,
        transmitter: Arc<Transmitter>,
        outbound: &Outbound,
        journal: &rescind_journal::Config,
    ) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        if let Some(url) = &config.push_url {
            mistakes.note(outbound.configured("push_url", url));
        }
        let poll_url = config.poll_url.as_deref();
        let poll_url = poll_url.and_then(|url| mistakes.note(outbound.configured("poll_url", url)));
        let events = mistakes.note(config.event_uris(&transmitter.config.reactions));
        let credential = mistakes.note(access::credential(&config, &transmitter, outbound));
        let (events, credential) = mistakes.finish_with(events.zip(credential))?;

        let first_sign = if poll_url.is_some() { POLLED } else { KEPT };
        let health = Health::new(transmitter.source(), first_sign);
        if config.push_url.is_none() {
            health.vitals.expect(POLLED, START);
        }
        Ok(Self {
            health,
            seen: Mutex::default(),
            must_request_verifications: false.into(),
            ever_heard: OnceLock::new(),
            deployment: OnceLock::new(),
            journal_config: journal.clone(),
            journal: OnceCell::new(),
            events,
            credential,
            poll_url: watch::Sender::new(poll_url),
            outbound: outbound.clone(),
            metadata: RwLock::default(),
            enabled: watch::Sender::new(None),
            doubt: Notify::new(),
            transmitter,
            config,
        })
    }

    /// Only a process that calls the transmitter is given the credential, and so must have it.
    pub fn demand_credential(&self) -> Result<(), Mistake> {
        if self.credential.is_none() {
            let kind =
                MistakeKind::Needs("authorization, or a client with a secret or a private_key");
            return Err(Mistake::new(format!("streams.{}", self.name()), kind));
        }
        Ok(())
    }

    pub(crate) fn name(&self) -> &str {
        &self.transmitter.name
    }

    pub(crate) fn is_managed(&self) -> bool {
        self.config.poll_url.is_none()
    }

    pub(crate) fn is_polled(&self) -> bool {
        self.config.push_url.is_none()
    }

    pub(crate) fn credential(&self) -> Result<&Credential, FetchError> {
        let missing = || FetchError::new("the stream has no credential");
        self.credential.as_ref().ok_or_else(missing)
    }

    pub(crate) fn use_journal(&self, journal: &Journal) {
        let _ = self.journal.set(journal.clone());
    }

    pub(crate) async fn journal(&self) -> Result<&Journal, rescind_journal::Error> {
        let attach = || rescind_journal::attach(&self.journal_config);
        self.journal.get_or_try_init(attach).await
    }

    /// The critical subject members that discovery adds to the configured ones.
    pub(crate) fn critical_members(&self) -> Vec<String> {
        let Some(metadata) = self.metadata.read().clone() else {
            return Vec::new();
        };
        let configured = &self.transmitter.config.critical_subject_members;
        metadata
            .list("critical_subject_members")
            .take(MAX_CRITICAL_MEMBERS)
            .map(excerpt)
            .filter(|member| !configured.contains(member))
            .collect()
    }

    /// One call with our credential, which is renewed once if it is refused. Only a success is
    /// `Ok`.
    pub(crate) async fn call(
        &self,
        method: Method,
        url: &Url,
        body: Option<&Value>,
        deadline: Duration,
    ) -> Result<Answer, StreamError> {
        let mut is_renewed = false;
        loop {
            let authorization = self.credential()?.header().await?;
            let mut request = self
                .outbound
                .request(method.clone(), url)?
                .timeout(deadline);
            request = request.header(header::ACCEPT, "application/json");
            if let Some(body) = body {
                request = request.header(header::CONTENT_LANGUAGE, "en").json(body);
            }
            let answer = self
                .outbound
                .send(request.header(header::AUTHORIZATION, authorization.expose()))
                .await?;
            if answer.status.is_success() {
                return Ok(answer);
            }
            let may_retry = answer.status == StatusCode::UNAUTHORIZED
                && !is_renewed
                && self.credential()?.renew(&authorization).await;
            if !may_retry {
                let explanation = self.explanation(&answer, &authorization);
                let refusal = RefusedCall::new(url, &answer, explanation.as_deref());
                return Err(StreamError::Refused(refusal));
            }
            is_renewed = true;
        }
    }

    /// Why the transmitter refused, in its own words, less any secret of ours that it repeats.
    fn explanation(&self, answer: &Answer, credential: &Secret) -> Option<String> {
        let body: Value = serde_json::from_slice(&answer.body).ok()?;
        let members = [
            "description",
            "error_description",
            "errorSummary",
            "detail",
            "message",
            "err",
            "error",
        ];
        let text = members
            .into_iter()
            .find_map(|member| body[member].as_str())?;
        let mut text = text.to_owned();
        let headers = [
            Some(credential),
            self.transmitter.config.authorization.as_ref(),
        ];
        for header in headers.into_iter().flatten() {
            // The last word, since the scheme before it is no secret.
            if let Some(secret) = header.expose().split_whitespace().next_back() {
                text = text.replace(secret, "[secret]");
            }
        }
        Some(excerpt(&text))
    }
}
