//! Opaque tokens: their issuer is asked what they stand for, and its answer is kept for a while.
//!
//! Anyone can present any text, and each new one costs a call to the issuer. **So the calls are
//! bounded:** requests with the same token share one call, a refusal is kept briefly too, and past
//! `max_calls` the gate answers that it cannot tell. A kept answer only says whose token it is; the
//! blocklist is still read on every check.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use opentelemetry::{KeyValue, global, metrics::Counter};
use parking_lot::Mutex;
use quick_cache::{Weighter, sync::Cache};
use rescind_schemas::setup::{MistakeKind, Mistakes};
use rescind_schemas::{Claims, Digest, Identifier, Kind, Millis, token_fingerprint};
use rescind_trust::{Introspection, Parties, TokenIssuer};
use serde_json::Value;
use tokio::sync::watch;

use crate::{
    Reason, Refusal, Token,
    bearer::{self, Bearer, CACHED_BYTES, MAX_TOKEN, json_length},
    census::Census,
    config::OpaqueConfig,
    rule::BrokenRule,
};

/// Brief, since a new token may not have reached every replica of its issuer.
const REFUSAL_KEPT: Duration = Duration::from_secs(2);
/// What an entry weighs beside its claims.
const OVERHEAD: usize = 128;

/// Asks one issuer.
pub(crate) struct Introspector {
    pub issuer: Arc<TokenIssuer>,
    prefix: String,
    parties: Arc<Parties>,
    census: Arc<Census>,
    cache_for: Duration,
    max_calls: usize,
    /// Both are by the digest of the whole token.
    answers: Cache<Digest, Answer, ByClaims>,
    in_flight: Mutex<HashMap<Digest, watch::Receiver<Option<Resolved>>>>,
    failing: AtomicBool,
    calls: Counter<u64>,
}

type Resolved = Result<Arc<Bearer>, Refusal>;

#[derive(Clone)]
struct Answer {
    resolved: Resolved,
    until: Millis,
    weight: usize,
}

#[derive(Clone)]
struct ByClaims;

impl Introspector {
    /// One for each issuer with `opaque_tokens`, the longest prefix first. No token belongs to two.
    pub fn all(
        config: &OpaqueConfig,
        parties: &Arc<Parties>,
        census: &Arc<Census>,
    ) -> Result<Vec<Arc<Self>>, Mistakes> {
        let mut mistakes = Mistakes::default();
        let prefix_key = |name: &str| format!("gate.opaque_tokens.prefixes.{name}");
        for name in config.prefixes.keys() {
            match parties.issuers().iter().find(|issuer| issuer.name == *name) {
                Some(issuer) if issuer.config.opaque_tokens => {}
                Some(_) => mistakes.add(prefix_key(name), BrokenRule::NoOpaqueTokens(name.clone())),
                None => mistakes.add(
                    prefix_key(name),
                    MistakeKind::no_such_table(&["issuers"], name),
                ),
            }
        }
        let issuers = parties.issuers().iter();
        let issuers: Vec<_> = issuers
            .filter(|issuer| issuer.config.opaque_tokens)
            .collect();
        let mut all: Vec<Arc<Self>> = Vec::new();
        for issuer in &issuers {
            let name = &issuer.name;
            let login = issuer.config.client.as_ref();
            if login.is_none_or(|login| login.secret.is_none() && login.private_key.is_none()) {
                mistakes.add(
                    format!("issuers.{name}.client.secret"),
                    BrokenRule::NoCredential,
                );
            }
            let prefix = match config.prefixes.get(name) {
                Some(prefix) => prefix.clone(),
                None if issuers.len() == 1 => String::new(),
                None => {
                    mistakes.add(prefix_key(name), BrokenRule::NoPrefix);
                    continue;
                }
            };
            if let Some(other) = all.iter().find(|other| other.prefix == prefix) {
                mistakes.add(
                    prefix_key(name),
                    MistakeKind::SameAs(other.issuer.name.clone()),
                );
            }
            all.push(Self::new(issuer, prefix, config, parties, census).into());
        }
        mistakes.finish()?;
        all.sort_by_key(|introspector| Reverse(introspector.prefix.len()));
        Ok(all)
    }

    fn new(
        issuer: &Arc<TokenIssuer>,
        prefix: String,
        config: &OpaqueConfig,
        parties: &Arc<Parties>,
        census: &Arc<Census>,
    ) -> Self {
        let meter = global::meter("rescind");
        let calls = meter.u64_counter("rescind.gate.introspections");
        Self {
            issuer: issuer.clone(),
            prefix,
            parties: parties.clone(),
            census: census.clone(),
            cache_for: config.cache_for.0,
            max_calls: config.max_calls.get(),
            answers: Cache::with_weighter(50_000, CACHED_BYTES, ByClaims),
            in_flight: Mutex::default(),
            failing: AtomicBool::new(false),
            calls: calls
                .with_description(
                    "Calls to issuers about opaque tokens: active, inactive, failed or shed",
                )
                .build(),
        }
    }

    /// Whether `text` may be one of its issuer's tokens. A comma is how a gateway joins two headers.
    pub fn takes(&self, text: &str) -> bool {
        text.starts_with(&self.prefix)
            && text
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b',')
    }

    pub async fn resolve(self: &Arc<Self>, text: &str, now: Millis) -> Resolved {
        let key = Digest::of(&[text.as_bytes()]);
        if let Some(resolved) = self.remembered(&key, now) {
            return resolved;
        }
        let mut call = {
            let mut in_flight = self.in_flight.lock();
            if let Some(call) = in_flight.get(&key) {
                call.clone()
            } else if let Some(just_answered) = self.remembered(&key, now) {
                return just_answered;
            } else if in_flight.len() < self.max_calls {
                in_flight
                    .entry(key)
                    .or_insert(self.start_call(key, text.into()))
                    .clone()
            } else {
                self.count("shed");
                return Err(Reason::IssuerUnavailable.into());
            }
        };
        let resolved = call
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|resolved| resolved.clone());
        resolved.unwrap_or_else(|| Err(Reason::IssuerUnavailable.into()))
    }

    fn remembered(&self, key: &Digest, now: Millis) -> Option<Resolved> {
        let answer = self.answers.get(key)?;
        if now >= answer.until {
            return None;
        }
        if let Ok(bearer) = &answer.resolved
            && !bearer.is_vouched_for()
        {
            return None;
        }
        Some(answer.resolved)
    }

    /// The call outlives its request, so that the answer is there when a gateway that gave up tries again.
    fn start_call(
        self: &Arc<Self>,
        key: Digest,
        text: String,
    ) -> watch::Receiver<Option<Resolved>> {
        let this = self.clone();
        let (sender, receiver) = watch::channel(None);
        tokio::spawn(async move {
            let asked_at = Millis::now();
            let resolved = this.ask(&text).await;
            this.remember(key, &resolved, asked_at);
            this.in_flight.lock().remove(&key);
            sender.send_replace(Some(resolved));
        });
        receiver
    }

    fn remember(&self, key: Digest, resolved: &Resolved, asked_at: Millis) {
        let answer = match resolved {
            Ok(bearer) => {
                let expiry = bearer.validity.expires_at.millis();
                let phantom_length = bearer.phantom.as_ref().map_or(0, String::len);
                Answer {
                    resolved: resolved.clone(),
                    until: expiry.min(asked_at + self.cache_for),
                    weight: OVERHEAD + json_length(bearer.token.claims()) + phantom_length,
                }
            }
            Err(refusal) if refusal.reason.is_undecided() => return,
            Err(_) => Answer {
                resolved: resolved.clone(),
                until: Millis::now() + REFUSAL_KEPT.min(self.cache_for),
                weight: OVERHEAD,
            },
        };
        self.answers.insert(key, answer);
    }

    async fn ask(&self, text: &str) -> Resolved {
        let answer = self.issuer.introspect(text).await;
        let was_failing = self.failing.swap(answer.is_err(), Relaxed);
        match answer {
            Ok(Some(active)) => {
                self.count("active");
                self.accept(text, active).await.map(Arc::new)
            }
            Ok(None) => {
                self.count("inactive");
                Err(Refusal::invalid("its issuer says that it is not active"))
            }
            Err(error) => {
                self.count("failed");
                if !was_failing {
                    tracing::warn!(issuer = self.issuer.name, %error, "cannot ask about opaque tokens");
                }
                Err(Reason::IssuerUnavailable.into())
            }
        }
    }

    /// Holds an active token to the rules for a JWT. The issuer may add a JWT that stands for it, its
    /// phantom. That goes upstream, so it must pass too.
    async fn accept(
        &self,
        text: &str,
        Introspection { mut claims, jwt }: Introspection,
    ) -> Result<Bearer, Refusal> {
        let issuer = &self.issuer;
        if json_length(&claims).max(jwt.as_ref().map_or(0, String::len)) > MAX_TOKEN {
            return Err(Refusal::invalid("its claims are longer than 32 KiB"));
        }
        let mut key = None;
        let mut identifiers = Vec::new();
        let mut phantom_validity = None;
        if let Some(jwt) = &jwt {
            let signed = bearer::verify(&self.parties, jwt).await?;
            if signed.issuer.iss != issuer.iss {
                return Err(Refusal::invalid("it is another issuer's"));
            }
            phantom_validity = Some(issuer.validity(&signed.claims).map_err(Refusal::invalid)?);
            identifiers = issuer
                .config
                .claims
                .identify(&signed.claims, || Some(token_fingerprint(jwt)));
            key = Some(signed.key);
            // The answer's own members win: a phantom may be newly made, and dated after a revocation.
            claims = signed.claims.into_iter().chain(claims).collect();
        }
        if claims
            .get("iss")
            .and_then(Value::as_str)
            .is_some_and(|iss| !issuer.is_called(iss))
        {
            return Err(Refusal::invalid("it is another issuer's"));
        }
        if issuer.marks_another_kind(&claims) || is_typed_otherwise(&claims) {
            return Err(Refusal::invalid("it is not an access token"));
        }
        let mut validity = issuer.validity(&claims).map_err(Refusal::invalid)?;
        if let Some(phantom) = phantom_validity {
            validity.expires_at = validity.expires_at.min(phantom.expires_at);
        }

        let mut token = Token::new(issuer.clone(), claims, validity.issued_at, || None);
        // Whoever revokes it without asking the issuer knows it only by its text.
        identifiers.push(Identifier {
            kind: Kind::Token,
            id: token_fingerprint(text),
            party: 0,
        });
        for identifier in identifiers {
            token.also_known_as(identifier);
        }
        self.census.count(&token);
        Ok(Bearer {
            token,
            validity,
            key,
            phantom: jwt,
        })
    }

    fn count(&self, result: &'static str) {
        self.calls.add(
            1,
            &[
                KeyValue::new("issuer", self.issuer.name.clone()),
                KeyValue::new("result", result),
            ],
        );
    }
}

/// Issuers call a refresh token active too.
fn is_typed_otherwise(claims: &Claims) -> bool {
    let types = ["token_type", "token_use"]
        .into_iter()
        .filter_map(|name| claims.get(name)?.as_str());
    types
        .map(str::to_ascii_lowercase)
        .any(|name| name.contains("refresh") || matches!(&*name, "id" | "id_token"))
}

impl Weighter<Digest, Answer> for ByClaims {
    fn weight(&self, _: &Digest, answer: &Answer) -> u64 {
        answer.weight as u64
    }
}
