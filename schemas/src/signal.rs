//! Signals: what security tools report about workloads and agents, as plain JSON.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Event, MAX_DEPTH, Reaction, Risk, Subject, SubjectError, nests_within, parse_json};

/// A security tool's report about one subject.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Signal {
    /// A user's identifier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity_id: Option<String>,
    /// Any subject identifier, in place of `identity_id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sub_id: Option<Value>,
    /// What the tool noticed.
    pub signal_type: SignalType,
    /// The tool that noticed.
    pub source: String,
    /// How grave it is. By default, low.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub severity: Option<Severity>,
    /// Whatever else the tool wants the audit to keep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Value>,
}

/// What a tool noticed. For the last four, the severity decides what happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignalType {
    /// The subject's sessions are to end.
    SessionRevoked,
    /// Someone else acts as the subject.
    IdentityCompromised,
    /// One of its credentials was replaced.
    CredentialChange,
    /// Someone else answers for it now.
    OwnerChange,
    /// It is out of use for good.
    Retirement,
    /// Its time has run out.
    IdentityExpired,
    /// It calls from another address.
    IpChange,
    /// It acts otherwise than it used to.
    AnomalousBehavior,
    /// It broke a rule.
    PolicyViolation,
    /// An agent misused one of its tools.
    ToolAbuseDetected,
}

/// How grave a signal is. It counts only where the signal's type does not say what to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// It is only recorded.
    #[default]
    Low,
    /// The subject's risk becomes medium.
    Medium,
    /// The subject's risk becomes high.
    High,
    /// As `high`, but the reaction is to end the subject's sessions.
    Critical,
}

impl Signal {
    /// Reads a signal as a caller sends it, and refuses one that names nobody.
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        let signal: Self = parse_json(json).map_err(|error| error.to_string())?;
        if signal.source.trim().is_empty() {
            return Err("`source` is empty".into());
        }
        let mut free_form = signal.sub_id.iter().chain(&signal.payload);
        if free_form.any(|value| !nests_within(value, MAX_DEPTH)) {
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

    /// Its `sub_id`, or else its `identity_id` as an `opaque` subject identifier.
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

    /// Its name in JSON, and its key in `reactions`.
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
