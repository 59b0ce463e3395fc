//! The gate's state, and the two steps of every check: whose token is it, and may it pass.

use std::sync::Arc;

use axum::{
    Router,
    http::HeaderName,
    routing::{any, post},
};
use opentelemetry::{KeyValue, global, metrics::Counter};
use quick_cache::{Weighter, sync::Cache};
use rescind_blocklist::Blocklist;
use rescind_schemas::{Millis, token_fingerprint};
use rescind_trust::{Directory, Jwt, TokenError, Validity, VerifyingKey};

use crate::{Config, Policy, Reason, Refusal, Route, Token, Verdict, Watch, check, decide, introspection};

const MAX_TOKEN: usize = 32 << 10;
/// The cache of verified tokens is bounded by their length. Parsed, they take about four times as much.
const CACHED_BYTES: u64 = 32 << 20;

pub struct Gate {
    pub(crate) directory: Arc<Directory>,
    pub(crate) policy: Policy,
    pub(crate) path_header: HeaderName,
    pub(crate) method_header: HeaderName,
    watch: Arc<Watch>,
    /// Signatures are remembered; verdicts never are.
    verified: Cache<String, Arc<Bearer>, ByLength>,
    verdicts: Counter<u64>,
}

/// A token whose signature and audience are good.
pub(crate) struct Bearer {
    pub token: Token,
    validity: Validity,
    key: Arc<VerifyingKey>,
}

#[derive(Clone)]
struct ByLength;

impl Gate {
    /// Does no I/O. An error starts with the key that is wrong.
    pub fn new(config: &Config, directory: Arc<Directory>, store: Blocklist) -> Result<Self, String> {
        let header = |key, name: &str| name.parse().map_err(|_| format!("gate.{key}: is not a header's name"));
        let meter = global::meter("rescind");
        let verdicts = meter.u64_counter("rescind.gate.verdicts");
        let verdicts =
            verdicts.with_description("Checks, by `permit`, `failed_open` or the reason for refusing").build();
        // An alert on an increase needs the zero before it.
        for verdict in ["permit", "failed_open", "blocklist_unavailable", "blocklist_stale", "keys_unavailable"] {
            verdicts.add(0, &[KeyValue::new("verdict", verdict)]);
        }
        Ok(Self {
            directory,
            policy: Policy::new(config)?,
            path_header: header("path_header", &config.path_header)?,
            method_header: header("method_header", &config.method_header)?,
            watch: Watch::new(store, config).into(),
            verified: Cache::with_weighter(50_000, CACHED_BYTES, ByLength),
            verdicts,
        })
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new()
            .route("/v1/check", any(check::check))
            .route("/v1/check/", any(check::check))
            .route("/v1/check/{*path}", any(check::check))
            .route("/oauth2/introspect", post(introspection::introspect))
            .with_state(self)
    }

    /// Its monitor must be running for the gate to believe the blocklist.
    pub fn watch(&self) -> &Arc<Watch> {
        &self.watch
    }

    /// Why it should get no traffic. A stale blocklist is no reason, nor a lost one if some route fails open.
    pub fn unready(&self) -> Option<String> {
        self.watch.trouble().filter(|_| !(self.watch.is_trusted() && self.policy.ever_fails_open()))
    }

    /// The verdict on a bearer, and its token if that is valid.
    pub(crate) async fn check(
        &self,
        bearer: Option<&str>,
        routes: &[Option<&Route>],
    ) -> (Verdict, Option<Arc<Bearer>>) {
        let now = Millis::now();
        match self.authenticate(bearer, now).await {
            Ok(bearer) => (self.judge(&bearer.token, routes, now).await, Some(bearer)),
            Err(refusal) => (self.counted(Verdict::Refuse(refusal)), None),
        }
    }

    pub(crate) async fn judge(&self, token: &Token, routes: &[Option<&Route>], now: Millis) -> Verdict {
        let known = self.watch.read(&token.keys, &token.issuer_key(), now).await;
        self.counted(decide(token, &known, &self.policy, routes, now))
    }

    async fn authenticate(&self, text: Option<&str>, now: Millis) -> Result<Arc<Bearer>, Refusal> {
        let text = text.ok_or(Reason::MissingToken)?;
        let bearer = match self.verified.get(text).filter(|bearer| !bearer.key.is_withdrawn()) {
            Some(bearer) => bearer,
            None => Box::pin(self.verify(text)).await?,
        };
        bearer.validity.check(now.seconds()).map_err(Refusal::invalid)?;
        Ok(bearer)
    }

    async fn verify(&self, text: &str) -> Result<Arc<Bearer>, Refusal> {
        if text.len() > MAX_TOKEN {
            return Err(Refusal::invalid("it is longer than 32 KiB"));
        }
        let signed = match self.directory.verify_access_token(Jwt::parse(text).map_err(Refusal::invalid)?).await {
            Ok(signed) => signed,
            Err(TokenError::Invalid(why)) => return Err(Refusal::invalid(why)),
            Err(TokenError::KeysUnavailable) => return Err(Reason::KeysUnavailable.into()),
        };
        let validity = signed.issuer.validity(&signed.claims).map_err(Refusal::invalid)?;
        let token = Token::new(signed.issuer, signed.claims, validity.issued_at, || Some(token_fingerprint(text)));
        let bearer = Arc::new(Bearer { token, validity, key: signed.key });
        self.verified.insert(text.into(), bearer.clone());
        Ok(bearer)
    }

    fn counted(&self, verdict: Verdict) -> Verdict {
        let failed_open = matches!(verdict, Verdict::Permit { failed_open: true, .. });
        self.verdicts.add(1, &[KeyValue::new("verdict", if failed_open { "failed_open" } else { verdict.name() })]);
        verdict
    }
}

impl Weighter<String, Arc<Bearer>> for ByLength {
    fn weight(&self, text: &String, _: &Arc<Bearer>) -> u64 {
        text.len() as u64
    }
}
