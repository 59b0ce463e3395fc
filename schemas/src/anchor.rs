use std::{borrow::Cow, fmt, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Digest;

/// What a blocklist knows an [`Anchor`] by. Being a hash, it keeps identifiers out of the cache.
pub type Key = Digest;

/// What a revocation hangs on: one identifier at one issuer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Anchor {
    pub issuer: Issuer,
    pub kind: Kind,
    pub id: String,
}

impl Anchor {
    pub fn new(issuer: &Issuer, kind: Kind, id: &str) -> Self {
        Self {
            issuer: issuer.clone(),
            kind,
            id: kind.canonical(id).into_owned(),
        }
    }

    pub fn key(&self) -> Key {
        self.issuer.key(self.kind, &self.id)
    }
}

/// An `iss` value without its trailing slash, which senders add and drop freely.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(from = "String")]
pub struct Issuer(Arc<str>);

impl Issuer {
    pub fn new(iss: &str) -> Self {
        Self(iss.strip_suffix('/').unwrap_or(iss).into())
    }

    pub fn is(&self, iss: &str) -> bool {
        iss.strip_suffix('/').unwrap_or(iss) == self.as_str()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The key of an identifier that is already canonical.
    pub fn key(&self, kind: Kind, id: &str) -> Key {
        Digest::of(&[self.0.as_bytes(), kind.name().as_bytes(), id.as_bytes()])
    }

    /// The key of everything that this issuer issued.
    pub fn own_key(&self) -> Key {
        self.key(Kind::Issuer, "")
    }
}

/// A stored issuer has lost its slash already, and must not lose a second.
impl From<String> for Issuer {
    fn from(stored: String) -> Self {
        Self(stored.into())
    }
}

impl fmt::Display for Issuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What an identifier identifies.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    User,
    Email,
    Phone,
    Session,
    Token,
    Device,
    Application,
    Grant,
    Group,
    Tenant,
    /// Every token of the issuer. Its identifier is empty.
    Issuer,
}

impl Kind {
    pub const ALL: [Self; 11] = {
        use Kind::*;
        [
            User,
            Email,
            Phone,
            Session,
            Token,
            Device,
            Application,
            Grant,
            Group,
            Tenant,
            Issuer,
        ]
    };

    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Email => "email",
            Self::Phone => "phone",
            Self::Session => "session",
            Self::Token => "token",
            Self::Device => "device",
            Self::Application => "application",
            Self::Grant => "grant",
            Self::Group => "group",
            Self::Tenant => "tenant",
            Self::Issuer => "issuer",
        }
    }

    pub fn is_person(self) -> bool {
        matches!(self, Self::User | Self::Email | Self::Phone)
    }

    /// The one spelling under which events and tokens meet.
    pub fn canonical(self, id: &str) -> Cow<'_, str> {
        match self {
            Self::Email => id.to_lowercase().into(),
            Self::Phone => id.chars().filter(char::is_ascii_digit).collect(),
            Self::Issuer => "".into(),
            _ => id.into(),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
