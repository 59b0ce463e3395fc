//! Passing an event on as a signed CAEP or RISC SET (RFC 8935), so that a receiver can do what was done here.

use async_trait::async_trait;
use reqwest::{
    Method, Url,
    header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use rescind_actions::{Call, CredentialConfig, Destination, Effect, Endpoint, Fault, Skip};
use rescind_schemas::{
    Digest, Finding, Notice, event_uri,
    setup::{Mistake, required},
};
use rescind_trust::{Outbound, Signer, TokenIssuer};
use serde_json::{Value, json};

use crate::{
    SsfConfig,
    required::complete,
    statement::{Statement, statements},
    subject::subject,
};

/// The event's member that lists the `iss` of every Rescind that has passed it on.
const FORWARDED_BY: &str = "rescind_forwarded_by";
const MAX_HOPS: usize = 8;

/// A receiver's push endpoint, as a destination.
pub struct Push {
    endpoint: Endpoint,
    url: Url,
    signer: Signer,
    iss: String,
    audience: String,
    /// The `iss` of the subjects, as their tokens spell it.
    subjects_iss: String,
}

#[derive(Debug, thiserror::Error)]
enum Unnameable {
    #[error("no SET can name its subject")]
    Subject,
    #[error("no SET can name its event")]
    Event,
}

impl Push {
    /// Demands the action's secrets, and does no I/O.
    pub fn open(
        config: &SsfConfig,
        credential: &CredentialConfig,
        issuer: &TokenIssuer,
        outbound: &Outbound,
    ) -> Result<Self, Mistake> {
        let url = outbound.configured("url", required("url", &config.url)?.expose())?;
        Ok(Self {
            endpoint: Endpoint::new(&url, credential, outbound)?,
            url,
            signer: config.signer()?,
            iss: required("iss", &config.iss)?.clone(),
            audience: required("audience", &config.audience)?.clone(),
            subjects_iss: issuer.config.iss.clone(),
        })
    }

    /// Whether the Rescind that calls itself `iss` is this one, or the receiver.
    fn is_either_end(&self, iss: &str) -> bool {
        let its_routes = format!("{}/v1/", iss.trim_end_matches('/'));
        iss == self.iss || self.url.as_str().starts_with(&its_routes)
    }

    /// Nothing in them depends on the attempt, so that a receiver can tell a repeat.
    fn claims(
        &self,
        id: Digest,
        notice: &Notice,
        subject: &Value,
        statement: Statement,
    ) -> Option<Value> {
        let event_type = event_uri(statement.name)?;
        let mut members = statement.members;
        members["event_timestamp"] = notice.at.0.into();
        members[FORWARDED_BY] = [hops(notice), vec![self.iss.as_str()]].concat().into();
        complete(statement.name, &mut members, notice);
        Some(json!({
            "iss": self.iss,
            "aud": self.audience,
            "jti": Digest::of(&[&id.hex(), statement.name.as_bytes()]),
            "txn": notice.message,
            "iat": notice.arrived_at.seconds(),
            "toe": notice.at,
            "sub_id": subject,
            "events": {event_type: members},
        }))
    }

    async fn post(&self, set: String) -> Result<(), Fault> {
        let mut headers = HeaderMap::new();
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static("application/secevent+jwt"),
        );
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        let call = Call {
            method: Method::POST,
            url: self.url.clone(),
            headers,
            body: set.into(),
        };
        self.endpoint.call(&call).await.map(drop)
    }
}

#[async_trait]
impl Destination for Push {
    fn skips(&self, notice: &Notice) -> Option<Skip> {
        let hops = hops(notice);
        if hops.iter().any(|iss| self.is_either_end(iss)) {
            return Some(Skip::NotMeant(
                "it has been here, or at the receiver, before",
            ));
        }
        if hops.len() >= MAX_HOPS {
            return Some(Skip::Unable("it has been passed on too often"));
        }
        let is_narrowed_unsayably = !notice.whole && notice.narrowed_by.is_empty();
        if is_narrowed_unsayably || statements(notice).is_empty() {
            return Some(Skip::Unable("a SET could only say more than the event did"));
        }
        None
    }

    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<Effect, Fault> {
        let Some(subject) = subject(notice, &self.subjects_iss) else {
            return Err(Fault::lasting(Unnameable::Subject));
        };
        for statement in statements(notice) {
            let Some(claims) = self.claims(id, notice, &subject, statement) else {
                return Err(Fault::lasting(Unnameable::Event));
            };
            let set = self.signer.sign("secevent+jwt", &claims);
            self.post(set.map_err(Fault::passing)?).await?;
        }
        Ok(Effect::Delivered)
    }

    async fn probe(&self) -> Result<(), Fault> {
        self.endpoint.probe().await
    }

    async fn inspect(&self) -> Vec<Finding> {
        Vec::from_iter(self.endpoint.inspect().await)
    }

    fn forwards_events(&self) -> bool {
        true
    }
}

fn hops(notice: &Notice) -> Vec<&str> {
    let listed = notice.members.get(FORWARDED_BY).and_then(Value::as_array);
    listed
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .collect()
}
