//! What the gate decides, and why.

use rescind_schemas::{Claims, Field, Risk};

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Permit {
        risk: Risk,
        /// The blocklist was unavailable, and the route fails open.
        failed_open: bool,
        /// The claims from which `update_claims` has taken values, by their dotted names.
        reduced_claims: Claims,
    },
    Refuse(Refusal),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    /// What is wrong with an invalid token, or the levels of assurance that would do.
    pub detail: Option<String>,
    /// The fields behind it. For a revocation, all that refuse the token, with the reason's own first.
    pub grounds: Vec<Ground>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ground {
    /// The index of the token's identifier that it hangs on.
    pub identifier: usize,
    pub field: Field,
}

/// Where several apply, the first in this order is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    MissingToken,
    InvalidToken,
    AccountPurged,
    AccountDisabled,
    CredentialResetRequired,
    TokenRevoked,
    GrantRevoked,
    SessionRevoked,
    SubjectRevoked,
    TokenOutdated,
    DeviceNotCompliant,
    RiskTooHigh,
    ClaimsRequired,
    InsufficientAssurance,
    BlocklistUnavailable,
    BlocklistStale,
    KeysUnavailable,
    /// The issuer of an opaque token cannot be asked about it.
    IssuerUnavailable,
}

impl Verdict {
    /// `permit`, or the reason.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Permit { .. } => "permit",
            Self::Refuse(refusal) => refusal.reason.name(),
        }
    }
}

impl Refusal {
    pub(crate) fn invalid(why: &str) -> Self {
        Self {
            detail: Some(why.into()),
            ..Reason::InvalidToken.into()
        }
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self {
            reason,
            detail: None,
            grounds: Vec::new(),
        }
    }
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::MissingToken => "missing_token",
            Self::InvalidToken => "invalid_token",
            Self::AccountPurged => "account_purged",
            Self::AccountDisabled => "account_disabled",
            Self::CredentialResetRequired => "credential_reset_required",
            Self::TokenRevoked => "token_revoked",
            Self::GrantRevoked => "grant_revoked",
            Self::SessionRevoked => "session_revoked",
            Self::SubjectRevoked => "subject_revoked",
            Self::TokenOutdated => "token_outdated",
            Self::DeviceNotCompliant => "device_not_compliant",
            Self::RiskTooHigh => "risk_too_high",
            Self::ClaimsRequired => "claims_required",
            Self::InsufficientAssurance => "insufficient_assurance",
            Self::BlocklistUnavailable => "blocklist_unavailable",
            Self::BlocklistStale => "blocklist_stale",
            Self::KeysUnavailable => "keys_unavailable",
            Self::IssuerUnavailable => "issuer_unavailable",
        }
    }

    /// The OpenID Connect `prompt` without which the next token would be refused too. A refresh or a
    /// silent login keeps the time of the login, and that is what `subject_revoked` goes by.
    pub(crate) fn prompt(self) -> Option<&'static str> {
        (self == Self::SubjectRevoked).then_some("login")
    }

    pub(crate) fn is_revocation(self) -> bool {
        (Self::AccountPurged..=Self::TokenOutdated).contains(&self)
    }

    pub(crate) fn is_forbidden(self) -> bool {
        (Self::DeviceNotCompliant..=Self::ClaimsRequired).contains(&self)
    }

    /// Whether the gate cannot tell, as against saying no.
    pub(crate) fn is_undecided(self) -> bool {
        self >= Self::BlocklistUnavailable
    }
}
