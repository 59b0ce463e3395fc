//! The gate's state, and the two steps of every check: whose token is it, and may it pass.

use std::sync::Arc;

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::{HeaderMap, HeaderName, StatusCode, Uri, header},
    routing::{any, post},
};
use opentelemetry::{KeyValue, global, metrics::Counter};
use rescind_blocklist::Blocklist;
use rescind_schemas::Millis;
use rescind_trust::{Client, Directory};

use crate::{
    CensusReport, Config, Knowledge, Policy, Route, Token, Verdict, Watch,
    answer::answer,
    authzen,
    bearer::{Bearer, Bearers},
    census::Census,
    check, decide, envoy, introspection,
};

/// Of a request's body, or a gRPC message.
pub(crate) const MAX_BODY: usize = 256 << 10;

pub struct Gate {
    pub(crate) directory: Arc<Directory>,
    pub(crate) policy: Policy,
    pub(crate) path_header: HeaderName,
    pub(crate) method_header: HeaderName,
    pub(crate) public_url: Option<String>,
    pub(crate) census: Arc<Census>,
    watch: Arc<Watch>,
    bearers: Bearers,
    verdicts: Counter<u64>,
}

impl Gate {
    /// Does no I/O. An error starts with the key that is wrong.
    pub fn new(
        config: &Config,
        directory: Arc<Directory>,
        store: Blocklist,
    ) -> Result<Self, String> {
        let header = |key, name: &str| {
            name.parse()
                .map_err(|_| format!("gate.{key}: is not a header's name"))
        };
        let is_base = |url: &String| {
            url.parse::<Uri>()
                .is_ok_and(|it| it.scheme().is_some() && it.query().is_none())
        };
        if !config.public_url.iter().all(is_base) {
            return Err("gate.public_url: must be a URL without a query".into());
        }
        let meter = global::meter("rescind");
        let verdicts = meter.u64_counter("rescind.gate.verdicts");
        let verdicts = verdicts
            .with_description("Checks, by `permit`, `failed_open` or the reason for refusing")
            .build();
        // An alert on an increase needs the zero before it.
        let undecided = [
            "blocklist_unavailable",
            "blocklist_stale",
            "keys_unavailable",
            "issuer_unavailable",
        ];
        for verdict in ["permit", "failed_open"].into_iter().chain(undecided) {
            verdicts.add(0, &[KeyValue::new("verdict", verdict)]);
        }
        let census = Arc::new(Census::new(&directory));
        Ok(Self {
            bearers: Bearers::new(&config.opaque_tokens, &directory, &census)?,
            census,
            directory,
            policy: Policy::new(config)?,
            path_header: header("path_header", &config.path_header)?,
            method_header: header("method_header", &config.method_header)?,
            public_url: config
                .public_url
                .as_ref()
                .map(|url| url.trim_end_matches('/').into()),
            watch: Watch::new(store, config).into(),
            verdicts,
        })
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/oauth2/introspect", post(introspection::introspect))
            .merge(authzen::router())
            // A layer wraps only the routes above it, and a check reads no body.
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .route("/v1/check", any(check::check))
            .route("/v1/check/", any(check::check))
            .route("/v1/check/{*path}", any(check::check))
            .route_service(envoy::PATH, envoy::service(self.clone()))
            .with_state(self)
    }

    /// Its monitor must be running for the gate to believe the blocklist.
    pub fn watch(&self) -> &Arc<Watch> {
        &self.watch
    }

    /// Which kinds of identifier its recent tokens carry.
    pub fn census(&self) -> CensusReport {
        self.census.report(&self.directory)
    }

    /// Why it should get no traffic. A stale blocklist is no reason, nor a lost one if some route fails open.
    pub fn unready(&self) -> Option<String> {
        self.watch
            .trouble()
            .filter(|_| !(self.watch.is_trusted() && self.policy.ever_fails_open()))
    }

    /// Whether it could not take any token, since it has never had an issuer's keys.
    pub fn lacks_keys(&self) -> bool {
        let mut issuers = self.directory.issuers().iter();
        !issuers.any(|issuer| issuer.config.opaque_tokens || issuer.keys.were_ever_known())
    }

    /// Whether the blocklist's entries outlast the longest tokens that it admits.
    pub fn has_entries_for_its_lifetimes(&self) -> bool {
        let mut issuers = self.directory.issuers().iter();
        issuers.all(|issuer| {
            self.watch
                .outlasts(&issuer.iss.own_key(), issuer.config.max_token_lifetime.0)
        })
    }

    /// What a gateway is told about a request.
    pub(crate) async fn guard(
        &self,
        text: Option<&str>,
        routes: &[Option<&Route>],
    ) -> (StatusCode, HeaderMap) {
        let (verdict, bearer) = self.check(text, routes, None).await;
        let (status, mut headers) = answer(&verdict, bearer.as_ref().map(|bearer| &bearer.token));
        // On every permit, not only a phantom token's: some gateways drop a header that they are to copy and do not get.
        if self.bearers.may_be_opaque() && status.is_success() {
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
    ) -> (Verdict, Option<Arc<Bearer>>) {
        let now = Millis::now();
        match self.bearers.authenticate(text, caller, now).await {
            Ok(bearer) => {
                let mut known = self.look_up(&bearer.token, now).await;
                if !self
                    .watch
                    .outlasts(&bearer.token.issuer_key(), bearer.validity.lifetime)
                {
                    known.complete_as_of = None;
                }
                (
                    self.counted(decide(&bearer.token, &known, &self.policy, routes, now)),
                    Some(bearer),
                )
            }
            Err(refusal) => (self.counted(Verdict::Refuse(refusal)), None),
        }
    }

    pub(crate) async fn look_up(&self, token: &Token, now: Millis) -> Knowledge {
        self.watch.read(&token.keys, &token.issuer_key(), now).await
    }

    pub(crate) fn counted(&self, verdict: Verdict) -> Verdict {
        let failed_open = matches!(
            verdict,
            Verdict::Permit {
                failed_open: true,
                ..
            }
        );
        self.verdicts.add(
            1,
            &[KeyValue::new(
                "verdict",
                if failed_open {
                    "failed_open"
                } else {
                    verdict.name()
                },
            )],
        );
        verdict
    }
}
