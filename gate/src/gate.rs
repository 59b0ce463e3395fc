//! The gate's state, and the two steps of every check: whose token is it, and may it pass.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderMap, HeaderName, StatusCode, Uri, header};
use opentelemetry::{KeyValue, global, metrics::Counter};
use rescind_blocklist::{Blocklist, Knowledge, Watch};
use rescind_schemas::{
    Millis,
    setup::{Mistake, Mistakes},
};
use rescind_trust::{Client, Parties};
use tokio::time::{Instant, sleep};

use crate::{
    CensusReport, Config, Policy, Route, Token, Verdict, answer::answer,
    authenticator::Authenticator, bearer::Bearer, census::Census, decide, rule::BrokenRule,
};

/// The most bytes of a request's body, or a gRPC message.
pub(crate) const MAX_BODY: usize = 256 << 10;
/// How long `/v1/sync` gives processors to catch up with a raised `max_token_lifetime`.
const LONGER_LIFETIMES: Duration = Duration::from_secs(5);

/// The role that tells gateways whether a request may pass.
pub struct Gate {
    pub(crate) parties: Arc<Parties>,
    pub(crate) policy: Policy,
    pub(crate) path_header: HeaderName,
    pub(crate) method_header: HeaderName,
    pub(crate) public_url: Option<String>,
    pub(crate) census: Arc<Census>,
    watch: Arc<Watch>,
    authenticator: Authenticator,
    verdicts: Counter<u64>,
}

/// The result of both steps.
pub(crate) struct Checked {
    pub verdict: Verdict,
    /// `None` if the token did not pass the first step.
    pub bearer: Option<Arc<Bearer>>,
}

impl Gate {
    /// Does no I/O.
    pub fn new(config: &Config, parties: Arc<Parties>, store: Blocklist) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        let census = Arc::new(Census::new(&parties));
        let authenticator =
            mistakes.note(Authenticator::new(&config.opaque_tokens, &parties, &census));
        let policy = mistakes.note(Policy::new(config));
        let path_header = mistakes.note(header_name("gate.path_header", &config.path_header));
        let method_header = mistakes.note(header_name("gate.method_header", &config.method_header));
        let public_url = mistakes.note(config.public_url.as_deref().map(base_url).transpose());
        let (
            Some(authenticator),
            Some(policy),
            Some(path_header),
            Some(method_header),
            Some(public_url),
        ) = (
            authenticator,
            policy,
            path_header,
            method_header,
            public_url,
        )
        else {
            return Err(mistakes);
        };
        Ok(Self {
            authenticator,
            census,
            parties,
            policy,
            path_header,
            method_header,
            public_url,
            watch: Watch::new(store, config.blocklist_limits()).into(),
            verdicts: verdict_counter(),
        })
    }

    /// Its monitor must be running for the gate to believe the blocklist.
    pub fn watch(&self) -> &Arc<Watch> {
        &self.watch
    }

    /// Which kinds of identifier its recent tokens carry.
    pub(crate) fn census(&self) -> CensusReport {
        self.census.report(&self.parties)
    }

    /// Why it should get no traffic. A stale blocklist is no reason, nor a lost one if some route fails open.
    pub fn unready(&self) -> Option<String> {
        let trouble = self.watch.trouble()?;
        if self.watch.is_trusted() && self.policy.ever_fails_open() {
            return None;
        }
        Some(trouble)
    }

    /// Why it could not take any token, if it has never had an issuer's keys.
    pub fn lacks_keys(&self) -> Option<&'static str> {
        let mut issuers = self.parties.issuers().iter();
        if issuers.any(|issuer| issuer.config.opaque_tokens || issuer.keys.were_ever_known()) {
            return None;
        }
        Some("no issuer's keys could be fetched yet; `rescind doctor` tells why")
    }

    /// Waits a little for the blocklist's entries to outlast the longest tokens that it admits.
    /// Until they do, such tokens get 503, which is safe, and so no reason to wait for ever.
    pub async fn await_entries_for_its_lifetimes(&self) {
        let deadline = Instant::now() + LONGER_LIFETIMES;
        while !self.has_entries_for_its_lifetimes() && Instant::now() < deadline {
            sleep(Duration::from_millis(20)).await;
        }
    }

    fn has_entries_for_its_lifetimes(&self) -> bool {
        self.parties.issuers().iter().all(|issuer| {
            let lifetime = issuer.config.max_token_lifetime.0;
            self.watch.outlasts(&issuer.iss.own_key(), lifetime)
        })
    }

    /// What a gateway is told about a request.
    pub(crate) async fn guard(
        &self,
        text: Option<&str>,
        routes: &[Option<&Route>],
    ) -> (StatusCode, HeaderMap) {
        let Checked { verdict, bearer } = self.check(text, routes, None).await;
        let (status, mut headers) = answer(&verdict, bearer.as_ref().map(|bearer| &bearer.token));
        // On every permit, not only a phantom token's: some gateways drop a header that they are to copy and do not get.
        if self.authenticator.may_be_opaque() && status.is_success() {
            let upstream = bearer
                .as_ref()
                .and_then(|bearer| bearer.phantom.as_deref())
                .or(text);
            let credentials = upstream.and_then(|token| format!("Bearer {token}").try_into().ok());
            headers.extend(credentials.map(|credentials| (header::AUTHORIZATION, credentials)));
        }
        (status, headers)
    }

    /// The verdict on a bearer, and its token if that is valid. A `caller` learns only of the issuers it speaks for.
    pub(crate) async fn check(
        &self,
        text: Option<&str>,
        routes: &[Option<&Route>],
        caller: Option<&Client>,
    ) -> Checked {
        let now = Millis::now();
        let bearer = match self.authenticator.authenticate(text, caller, now).await {
            Ok(bearer) => bearer,
            Err(refusal) => {
                return Checked {
                    verdict: self.counted(Verdict::Refuse(refusal)),
                    bearer: None,
                };
            }
        };
        let token = &bearer.token;
        let mut known = self.look_up(token, now).await;
        // The entry that revoked a token this long-lived may have expired before it.
        if !self
            .watch
            .outlasts(&token.issuer_key(), bearer.validity.lifetime)
        {
            known.complete_as_of = None;
        }
        let verdict = self.counted(decide(token, &known, &self.policy, routes, now));
        Checked {
            verdict,
            bearer: Some(bearer),
        }
    }

    pub(crate) async fn look_up(&self, token: &Token, now: Millis) -> Knowledge {
        self.watch.read(&token.keys, &token.issuer_key(), now).await
    }

    pub(crate) fn counted(&self, verdict: Verdict) -> Verdict {
        let name = match verdict {
            Verdict::Permit {
                failed_open: true, ..
            } => "failed_open",
            _ => verdict.name(),
        };
        self.verdicts.add(1, &[KeyValue::new("verdict", name)]);
        verdict
    }
}

fn header_name(key: &str, name: &str) -> Result<HeaderName, Mistake> {
    name.parse()
        .map_err(|_| Mistake::new(key, BrokenRule::HeaderName))
}

fn base_url(url: &str) -> Result<String, Mistake> {
    match url.parse::<Uri>() {
        Ok(uri) if uri.scheme().is_some() && uri.query().is_none() => {
            Ok(url.trim_end_matches('/').into())
        }
        _ => Err(Mistake::new("gate.public_url", BrokenRule::PublicUrl)),
    }
}

fn verdict_counter() -> Counter<u64> {
    let verdicts = global::meter("rescind")
        .u64_counter("rescind.gate.verdicts")
        .with_description("Checks, by `permit`, `failed_open` or the reason for refusing")
        .build();
    // An alert on an increase needs the zero before it.
    for verdict in [
        "permit",
        "failed_open",
        "blocklist_unavailable",
        "blocklist_stale",
        "keys_unavailable",
        "issuer_unavailable",
    ] {
        verdicts.add(0, &[KeyValue::new("verdict", verdict)]);
    }
    verdicts
}
