//! Passing an event on as a signed CAEP or RISC SET (RFC 8935), so that a receiver can do what was done here.

use async_trait::async_trait;
use reqwest::{
    Method, Url,
    header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use rescind_schemas::{Claims, Digest, Event, Kind, Notice, Reaction, Risk};
use rescind_trust::{Outbound, Signer, TokenIssuer};
use serde_json::{Value, json};

use super::{
    ActionConfig,
    action::{Fault, Skip, Target},
    config::required,
    http::{Call, Endpoint},
    notices::meaning,
    signing,
};

/// The event's member that lists the `iss` of every Rescind that has passed it on.
const FORWARDED_BY: &str = "rescind_forwarded_by";
const MAX_HOPS: usize = 8;

pub(super) struct Ssf {
    endpoint: Endpoint,
    url: Url,
    signer: Signer,
    iss: String,
    audience: String,
    /// The `iss` of the subjects, as their tokens spell it.
    issuer: String,
}

/// An event's family and name, and its members.
type Statement = (&'static str, &'static str, Value);

impl Ssf {
    pub fn open(
        config: &ActionConfig,
        issuer: &TokenIssuer,
        outbound: &Outbound,
    ) -> Result<Self, String> {
        Ok(Self {
            endpoint: Endpoint::new(config, outbound)?,
            url: Endpoint::url(outbound, required("url", &config.url)?.expose())?,
            signer: signing::signer(config)?,
            iss: required("iss", &config.iss)?.clone(),
            audience: required("audience", &config.audience)?.clone(),
            issuer: issuer.config.iss.clone(),
        })
    }

    /// Built from the identifiers that were enforced, so that it holds none which its sender could not speak for.
    fn subject(&self, notice: &Notice) -> Option<Value> {
        let names = |kinds: &[Kind]| {
            let ids = kinds
                .iter()
                .flat_map(|&kind| notice.ids(kind).iter().map(move |id| (kind, id)));
            let mut names: Vec<_> = ids.map(|(kind, id)| self.identifier(kind, id)).collect();
            if names.len() > 1 {
                Some(json!({"format": "aliases", "identifiers": names}))
            } else {
                names.pop()
            }
        };
        let user = names(&[Kind::User, Kind::Email, Kind::Phone]);
        // There, a simple subject is a device.
        let may_be_simple =
            notice.narrowed_by.is_empty() && notice.event != "device-compliance-change";
        match notice.scope {
            Kind::Issuer => None,
            Kind::Token | Kind::Grant => names(&[notice.scope]),
            Kind::User if may_be_simple => user,
            scope => {
                let mut complex = notice.narrowed_by.clone();
                complex.insert("format".into(), "complex".into());
                complex.extend(user.map(|user| ("user".into(), user)));
                if scope != Kind::User {
                    complex.insert(scope.name().into(), names(&[scope])?);
                }
                Some(complex.into())
            }
        }
    }

    fn identifier(&self, kind: Kind, id: &str) -> Value {
        match kind {
            Kind::User => json!({"format": "iss_sub", "iss": self.issuer, "sub": id}),
            Kind::Email => json!({"format": "email", "email": id}),
            Kind::Phone => json!({"format": "phone_number", "phone_number": id}),
            Kind::Token => json!({"format": "jwt_id", "iss": self.issuer, "jti": id}),
            // No standard names a grant. Another Rescind reads this.
            Kind::Grant => {
                json!({"format": "oauth_token", "token_type": "refresh_token", "grant_id": id})
            }
            _ => json!({"format": "opaque", "id": id}),
        }
    }
}

#[async_trait]
impl Target for Ssf {
    fn skips(&self, notice: &Notice) -> Option<Skip> {
        let hops = hops(notice);
        let is_receiver = |iss: &str| {
            self.url
                .as_str()
                .starts_with(&format!("{}/v1/", iss.trim_end_matches('/')))
        };
        if hops.iter().any(|iss| *iss == self.iss || is_receiver(iss)) {
            Some(Skip::NotMeant(
                "it has been here, or at the receiver, before",
            ))
        } else if hops.len() >= MAX_HOPS {
            Some(Skip::Unable("it has been passed on too often"))
        } else if (!notice.whole && notice.narrowed_by.is_empty()) || statements(notice).is_empty()
        {
            Some(Skip::Unable("a SET could only say more than the event did"))
        } else {
            None
        }
    }

    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<(), Fault> {
        let subject = self
            .subject(notice)
            .ok_or_else(|| Fault::Lasting("no SET can name its subject".into()))?;
        for (family, name, mut members) in statements(notice) {
            members["event_timestamp"] = notice.at.0.into();
            members[FORWARDED_BY] = [hops(notice), vec![self.iss.as_str()]].concat().into();
            if !members["reason_admin"].is_object() {
                let given = members["reason_admin"].as_str().map(String::from);
                let reason = given
                    .unwrap_or_else(|| format!("{} from {}", notice.event, notice.source.name()));
                members["reason_admin"] = json!({"en": reason});
            }
            // Nothing here depends on the attempt, so that a receiver can tell a repeat.
            let claims = json!({
                "iss": self.iss,
                "aud": self.audience,
                "jti": Digest::of(&[&id.hex(), name.as_bytes()]),
                "txn": notice.message,
                "iat": notice.arrived_at.seconds(),
                "toe": notice.at,
                "sub_id": subject,
                "events": {format!("https://schemas.openid.net/secevent/{family}/event-type/{name}"): members},
            });
            let set = self
                .signer
                .sign("secevent+jwt", &claims)
                .map_err(Fault::passing)?;
            let headers = [
                (CONTENT_TYPE, "application/secevent+jwt"),
                (ACCEPT, "application/json"),
            ];
            let headers = HeaderMap::from_iter(
                headers.map(|(name, value)| (name, HeaderValue::from_static(value))),
            );
            self.endpoint
                .call(Call {
                    method: Method::POST,
                    url: self.url.clone(),
                    headers,
                    body: set.into(),
                })
                .await?;
        }
        Ok(())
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

/// The event itself where it had its usual effect here, and otherwise the event that usually has that effect.
fn statements(notice: &Notice) -> Vec<Statement> {
    let (event, usual) = meaning(notice);
    let itself = standard(&notice.event)
        .map(|(family, name)| (family, name, notice.members.clone().into()))
        .or_else(|| {
            let is_signal = matches!(event, Event::CredentialChanged { .. });
            is_signal.then(|| {
                (
                    "caep",
                    "credential-change",
                    json!({"change_type": "update"}),
                )
            })
        });
    // These lift holds whatever their reaction.
    let lifts = matches!(
        event,
        Event::CredentialChanged { .. } | Event::IdentifierRecycled
    ) && notice.reaction != Reaction::RequireReset;
    match itself {
        Some(itself) if notice.reaction == usual => vec![itself],
        itself => equivalent(notice, &event)
            .into_iter()
            .chain(itself.filter(|_| lifts))
            .collect(),
    }
}

fn standard(name: &str) -> Option<(&'static str, &'static str)> {
    const CURRENT: [(&str, &str); 13] = [
        ("caep", "session-revoked"),
        ("caep", "token-claims-change"),
        ("caep", "credential-change"),
        ("caep", "assurance-level-change"),
        ("caep", "device-compliance-change"),
        ("caep", "risk-level-change"),
        ("risc", "account-credential-change-required"),
        ("risc", "account-purged"),
        ("risc", "account-disabled"),
        ("risc", "account-enabled"),
        ("risc", "identifier-changed"),
        ("risc", "identifier-recycled"),
        ("risc", "credential-compromise"),
    ];
    CURRENT.into_iter().find(|(_, known)| *known == name)
}

fn equivalent(notice: &Notice, event: &Event) -> Option<Statement> {
    // A receiver applies an account's event to the whole user, whatever else the subject names.
    let names_user = notice.ids.keys().any(|kind| kind.is_person());
    let would_widen = names_user && !(notice.scope == Kind::User && notice.whole);
    let revoked = ("caep", "session-revoked", json!({}));
    Some(match notice.reaction {
        Reaction::Record => return None,
        Reaction::Enable if would_widen => return None,
        Reaction::EndSessions => revoked,
        Reaction::Disable | Reaction::Purge | Reaction::RequireReset if would_widen => revoked,
        Reaction::Disable => ("risc", "account-disabled", json!({})),
        Reaction::Enable => ("risc", "account-enabled", json!({})),
        Reaction::Purge => ("risc", "account-purged", json!({})),
        Reaction::RequireReset => ("risc", "credential-compromise", json!({})),
        Reaction::ExpireTokens | Reaction::UpdateClaims => {
            let claims = if let Event::ClaimsChanged(claims) = event {
                claims.clone()
            } else {
                Claims::new()
            };
            ("caep", "token-claims-change", json!({"claims": claims}))
        }
        Reaction::Watch => {
            let level = match event {
                Event::RiskChanged(level) => *level,
                _ if event.default_reaction() == Reaction::Record => Risk::Medium,
                _ => Risk::High,
            };
            let (principal, level) = (
                notice.scope.name().to_uppercase(),
                level.name().to_uppercase(),
            );
            (
                "caep",
                "risk-level-change",
                json!({"principal": principal, "current_level": level}),
            )
        }
    })
}
