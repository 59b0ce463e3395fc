//! The events that Rescind understands, and how it reacts to each by default.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Claims, LOGOUT_EVENT, signal::SignalType};

/// An event with the members that bear on enforcement.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    SessionRevoked,
    SessionsEnded,
    TokenRevoked,
    CredentialChangeRequired,
    ClaimsChanged(Claims),
    IdentifierChanged,
    IdentifierRecycled,
    CredentialChanged {
        credential: Option<String>,
        created: bool,
    },
    CredentialCompromised {
        credential: Option<String>,
    },
    AccountDisabled,
    AccountEnabled,
    AccountPurged,
    AssuranceChanged {
        level: String,
    },
    ComplianceChanged {
        compliant: bool,
    },
    RiskChanged(Risk),
    Verification {
        state: Option<String>,
    },
    StreamUpdated {
        status: String,
        reason: Option<String>,
    },
    Informational,
}

/// What an event does to the tokens of its subject. `reactions` in the configuration overrides the default.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Reaction {
    /// Keep it for the audit, and nothing else.
    Record,
    /// Refuse tokens of logins up to the event.
    EndSessions,
    /// Refuse tokens issued up to the event; a refresh is enough.
    ExpireTokens,
    /// Take the claim values that the event no longer lists away from tokens issued up to it.
    UpdateClaims,
    /// End sessions, and refuse all tokens until the same source enables the subject.
    Disable,
    Enable,
    /// Refuse all tokens for good.
    Purge,
    /// End sessions, and refuse all tokens until the credential changes.
    RequireReset,
    /// Track the level of risk, assurance or compliance for route policy.
    Watch,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Risk {
    Low,
    Medium,
    High,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the event's `{0}` is missing or has an unknown value")]
pub struct EventError(&'static str);

const CAEP: [&str; 8] = [
    "session-revoked",
    "token-claims-change",
    "credential-change",
    "assurance-level-change",
    "device-compliance-change",
    "session-established",
    "session-presented",
    "risk-level-change",
];
const RISC: [&str; 14] = [
    "account-credential-change-required",
    "account-purged",
    "account-disabled",
    "account-enabled",
    "identifier-changed",
    "identifier-recycled",
    "credential-compromise",
    "opt-in",
    "opt-out-initiated",
    "opt-out-cancelled",
    "opt-out-effective",
    "recovery-activated",
    "recovery-information-changed",
    "sessions-revoked",
];
const STREAM: [&str; 2] = ["verification", "stream-updated"];
const OAUTH: [&str; 6] = [
    "token-issued",
    "token-revoked",
    "tokens-revoked",
    "client-disabled",
    "client-enabled",
    "client-credential-changed",
];
const SCIM: [&str; 3] = ["prov:activate", "prov:deactivate", "prov:delete"];
const OURS: [&str; 2] = ["logout", "global-token-revocation"];

/// The short name of a known event type: its key in `reactions`, and its label in metrics.
///
/// Senders mix up the families (Google's verification is under `risc`), so any of them may hold any name.
pub fn event_name(uri: &str) -> Option<&'static str> {
    if uri == LOGOUT_EVENT {
        return Some("logout");
    }
    if let Some(name) = uri.strip_prefix("urn:ietf:params:scim:event:") {
        return SCIM.into_iter().find(|known| *known == name);
    }
    let (family, name) = uri
        .strip_prefix("https://schemas.openid.net/secevent/")?
        .split_once("/event-type/")?;
    let name = if name == "credential-compromised" {
        "credential-compromise"
    } else {
        name
    };
    let mut known = CAEP.into_iter().chain(RISC).chain(STREAM).chain(OAUTH);
    known
        .find(|known| *known == name)
        .filter(|_| ["caep", "risc", "ssf", "sse", "oauth"].contains(&family))
}

/// The URI by which to ask a transmitter for the event that [`event_name`] calls `name`.
pub fn event_uri(name: &str) -> Option<String> {
    if SCIM.contains(&name) {
        return Some(format!("urn:ietf:params:scim:event:{name}"));
    }
    let families = [
        ("caep", &CAEP[..]),
        ("risc", &RISC),
        ("ssf", &STREAM),
        ("oauth", &OAUTH),
    ];
    let (family, _) = families
        .into_iter()
        .find(|(_, names)| names.contains(&name))?;
    Some(format!(
        "https://schemas.openid.net/secevent/{family}/event-type/{name}"
    ))
}

/// The short names of the CAEP, RISC and OAuth events that do something by default.
pub fn acting_events() -> impl Iterator<Item = &'static str> {
    let only_recorded = |name| {
        Event::parse(name, &Claims::new())
            .is_ok_and(|event| event.default_reaction() == Reaction::Record)
    };
    CAEP.into_iter()
        .chain(RISC)
        .chain(OAUTH)
        .filter(move |name| !only_recorded(name))
}

/// Whether `name` is the short name of an event or a signal.
pub fn is_event_name(name: &str) -> bool {
    let signals = SignalType::ALL.map(SignalType::name);
    [&CAEP[..], &RISC, &STREAM, &OAUTH, &SCIM, &OURS, &signals]
        .iter()
        .any(|names| names.contains(&name))
}

impl Event {
    /// Reads the event that [`event_name`] calls `name`. Only a member without which it means nothing is required.
    pub fn parse(name: &str, members: &Claims) -> Result<Self, EventError> {
        let text = |member: &str| {
            members
                .get(member)
                .and_then(Value::as_str)
                .filter(|text| !text.is_empty())
        };
        // These go into records, once for each identifier.
        let short = |text: &str| text[..text.floor_char_boundary(256)].to_owned();
        let required = |member: &'static str| text(member).ok_or(EventError(member));

        let credential = || text("credential_type").map(short);
        Ok(match name {
            "session-revoked" => Self::SessionRevoked,
            "sessions-revoked" | "tokens-revoked" | "logout" | "global-token-revocation" => {
                Self::SessionsEnded
            }
            "token-revoked" => Self::TokenRevoked,
            "account-credential-change-required" => Self::CredentialChangeRequired,
            "token-claims-change" => Self::ClaimsChanged(
                members
                    .get("claims")
                    .and_then(Value::as_object)
                    .cloned()
                    .unwrap_or_default(),
            ),
            "identifier-changed" => Self::IdentifierChanged,
            "identifier-recycled" => Self::IdentifierRecycled,
            "credential-change" => Self::CredentialChanged {
                credential: credential(),
                created: text("change_type") == Some("create"),
            },
            "credential-compromise" => Self::CredentialCompromised {
                credential: credential(),
            },
            "account-disabled" | "prov:deactivate" => Self::AccountDisabled,
            "account-enabled" | "prov:activate" => Self::AccountEnabled,
            "account-purged" | "prov:delete" => Self::AccountPurged,
            "assurance-level-change" => Self::AssuranceChanged {
                level: short(required("current_level")?),
            },
            "device-compliance-change" => match required("current_status")?
                .to_lowercase()
                .replace('_', "-")
                .as_str()
            {
                "compliant" => Self::ComplianceChanged { compliant: true },
                "not-compliant" | "non-compliant" => Self::ComplianceChanged { compliant: false },
                _ => return Err(EventError("current_status")),
            },
            "risk-level-change" => {
                Self::RiskChanged(Risk::of_event(members).ok_or(EventError("current_level"))?)
            }
            "verification" => Self::Verification {
                state: text("state").map(String::from),
            },
            "stream-updated" => Self::StreamUpdated {
                status: required("status")?.into(),
                reason: text("reason").map(String::from),
            },
            _ => Self::Informational,
        })
    }

    pub fn default_reaction(&self) -> Reaction {
        match self {
            Self::SessionRevoked
            | Self::SessionsEnded
            | Self::TokenRevoked
            | Self::CredentialChangeRequired => Reaction::EndSessions,
            Self::ClaimsChanged(_)
            | Self::IdentifierChanged
            | Self::IdentifierRecycled
            | Self::CredentialChanged { created: false, .. } => Reaction::ExpireTokens,
            Self::CredentialCompromised { .. } => Reaction::RequireReset,
            Self::AccountDisabled => Reaction::Disable,
            Self::AccountEnabled => Reaction::Enable,
            Self::AccountPurged => Reaction::Purge,
            Self::AssuranceChanged { .. }
            | Self::ComplianceChanged { .. }
            | Self::RiskChanged(_) => Reaction::Watch,
            Self::CredentialChanged { created: true, .. }
            | Self::Verification { .. }
            | Self::StreamUpdated { .. }
            | Self::Informational => Reaction::Record,
        }
    }

    /// Account and credential events take the whole user, whatever else their subject names.
    pub fn concerns_the_account(&self) -> bool {
        matches!(
            self,
            Self::CredentialChangeRequired
                | Self::IdentifierChanged
                | Self::IdentifierRecycled
                | Self::CredentialChanged { .. }
                | Self::CredentialCompromised { .. }
                | Self::AccountDisabled
                | Self::AccountEnabled
                | Self::AccountPurged
        )
    }
}

impl Reaction {
    pub fn name(self) -> &'static str {
        match self {
            Self::Record => "record",
            Self::EndSessions => "end_sessions",
            Self::ExpireTokens => "expire_tokens",
            Self::UpdateClaims => "update_claims",
            Self::Disable => "disable",
            Self::Enable => "enable",
            Self::Purge => "purge",
            Self::RequireReset => "require_reset",
            Self::Watch => "watch",
        }
    }
}

impl Risk {
    /// An event's `current_level`: one of CAEP's three, or a vendor's word for one beyond them.
    pub fn of_event(members: &Claims) -> Option<Self> {
        let level = members.get("current_level")?.as_str()?;
        match level.trim().to_lowercase().as_str() {
            "low" | "none" | "secure" => Some(Self::Low),
            "medium" => Some(Self::Medium),
            "high" | "critical" => Some(Self::High),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Low => "low",
            Self::Medium => "medium",
            Self::High => "high",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_acting_events_include_those_whose_reaction_depends_on_a_member() {
        let acting: Vec<_> = acting_events().collect();
        for name in [
            "credential-change",
            "assurance-level-change",
            "device-compliance-change",
            "risk-level-change",
        ] {
            assert!(acting.contains(&name), "{name}");
        }
        assert!(!acting.contains(&"session-established"));
        assert_eq!(acting.len(), 16);
    }
}
