//! What a revocation hangs on, and the key under which a blocklist keeps it.

use std::{borrow::Cow, fmt, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Digest;

/// What a blocklist knows an [`Anchor`] by. Being a hash, it keeps identifiers out of the cache.
pub type Key = Digest;

/// What a revocation hangs on: one identifier at one issuer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Anchor {
    /// Whose tokens it concerns. The same id at another issuer is another anchor.
    pub issuer: Issuer,
    /// What `id` identifies.
    pub kind: Kind,
    /// In the canonical spelling of its kind.
    pub id: String,
}

impl Anchor {
    /// Brings `id` into its [canonical](Kind::canonical) spelling.
    pub fn new(issuer: &Issuer, kind: Kind, id: &str) -> Self {
        Self {
            issuer: issuer.clone(),
            kind,
            id: kind.canonical(id).into_owned(),
        }
    }

    /// Where a blocklist keeps its record.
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
    /// Drops one trailing slash. For a name that was stored, use `From<String>`.
    pub fn new(iss: &str) -> Self {
        Self(iss.strip_suffix('/').unwrap_or(iss).into())
    }

    /// Whether `iss` names it, with a trailing slash or without.
    pub fn is(&self, iss: &str) -> bool {
        iss.strip_suffix('/').unwrap_or(iss) == self.as_str()
    }

    /// The name as it is stored and hashed.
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
    /// An account, by its issuer's id for it.
    User,
    /// A user, by an address. It compares in lower case.
    Email,
    /// A user, by a number. Only its digits compare.
    Phone,
    /// One login, with all the tokens that come from it.
    Session,
    /// One token, by its id or else its fingerprint.
    Token,
    /// The machine that a token was issued to.
    Device,
    /// The OAuth client that a token was issued to.
    Application,
    /// One authorization of a client, with all the tokens that come from it.
    Grant,
    /// A group that a token lists its user in.
    Group,
    /// One organization, at an issuer that serves several.
    Tenant,
    /// Every token of the issuer. Its identifier is empty.
    Issuer,
}

impl Kind {
    /// Every kind, in the order in which they compare.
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

    /// Its name in JSON and in the configuration. It is hashed into each key.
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

    /// Whether it is one of the ways to name a user.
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
