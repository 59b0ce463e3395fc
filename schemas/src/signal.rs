//! Signals: what security tools report about workloads and agents, as plain JSON.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Event, MAX_DEPTH, Reaction, Risk, Subject, SubjectError, nests_within, parse_json};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Signal {
    /// A user's identifier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity_id: Option<String>,
    /// Any subject identifier, in place of `identity_id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sub_id: Option<Value>,
    pub signal_type: SignalType,
    /// The tool that noticed.
    pub source: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub severity: Option<Severity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignalType {
    SessionRevoked,
    IdentityCompromised,
    CredentialChange,
    OwnerChange,
    Retirement,
    IdentityExpired,
    IpChange,
    AnomalousBehavior,
    PolicyViolation,
    ToolAbuseDetected,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    #[default]
    Low,
    Medium,
    High,
    Critical,
}

impl Signal {
    /// Reads a signal as a caller sends it, and refuses one that names nobody.
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        let signal: Self = parse_json(json).map_err(|error| error.to_string())?;
        if signal.source.trim().is_empty() {
            return Err("`source` is empty".into());
        }
        if ![&signal.sub_id, &signal.payload]
            .into_iter()
            .flatten()
            .all(|value| nests_within(value, MAX_DEPTH))
        {
            return Err(format!("it nests more than {MAX_DEPTH} deep"));
        }
        if signal.identity_id.is_some() == signal.sub_id.is_some() {
            return Err("name the subject by either `identity_id` or `sub_id`".into());
        }
        match Subject::parse(&signal.subject()) {
            Err(error @ SubjectError::Malformed(_)) => Err(error.to_string()),
            _ => Ok(signal),
        }
    }

    pub fn subject(&self) -> Value {
        self.sub_id
            .clone()
            .unwrap_or_else(|| json!({"format": "opaque", "id": self.identity_id}))
    }

    /// The event that means the same, and the default reaction.
    pub fn meaning(&self) -> (Event, Reaction) {
        use SignalType::*;
        match (self.signal_type, self.severity.unwrap_or_default()) {
            (SessionRevoked | IdentityCompromised, _) => {
                (Event::SessionsEnded, Reaction::EndSessions)
            }
            (CredentialChange, _) => (
                Event::CredentialChanged {
                    credential: None,
                    created: false,
                },
                Reaction::ExpireTokens,
            ),
            (OwnerChange, _) => (Event::IdentifierChanged, Reaction::ExpireTokens),
            (Retirement | IdentityExpired, _) => (Event::AccountPurged, Reaction::Purge),
            (_, Severity::Low) => (Event::Informational, Reaction::Record),
            (_, Severity::Medium) => (Event::RiskChanged(Risk::Medium), Reaction::Watch),
            (_, Severity::High) => (Event::RiskChanged(Risk::High), Reaction::Watch),
            (_, Severity::Critical) => (Event::RiskChanged(Risk::High), Reaction::EndSessions),
        }
    }
}

impl SignalType {
    pub(crate) const ALL: [Self; 10] = [
        Self::SessionRevoked,
        Self::IdentityCompromised,
        Self::CredentialChange,
        Self::OwnerChange,
        Self::Retirement,
        Self::IdentityExpired,
        Self::IpChange,
        Self::AnomalousBehavior,
        Self::PolicyViolation,
        Self::ToolAbuseDetected,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::SessionRevoked => "session_revoked",
            Self::IdentityCompromised => "identity_compromised",
            Self::CredentialChange => "credential_change",
            Self::OwnerChange => "owner_change",
            Self::Retirement => "retirement",
            Self::IdentityExpired => "identity_expired",
            Self::IpChange => "ip_change",
            Self::AnomalousBehavior => "anomalous_behavior",
            Self::PolicyViolation => "policy_violation",
            Self::ToolAbuseDetected => "tool_abuse_detected",
        }
    }
}
