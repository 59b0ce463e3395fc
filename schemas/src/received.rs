//! The `received` topic: everything that ingest acknowledged.

use std::{fmt, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Claims, Digest, Issuer, Kind, Millis, Reaction, Seconds, SenderScope, Signal, V1};

/// Names a message. Repeats of one signed token share it; every other message has its own.
pub type MessageId = Digest;

/// A message as it arrived. It never holds a credential.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Received {
    pub v: V1,
    pub id: MessageId,
    pub source: Source,
    pub via: Via,
    pub arrived_at: Millis,
    /// When an operator sent it through again. The event keeps its time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resent_at: Option<Millis>,
    /// The critical subject members that its transmitter had published, besides the configured ones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub critical_members: Vec<String>,
    /// The one token that it revokes is a refresh token, which can live as long as a login.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub refresh_token: bool,
    /// Its sender's settings at the ingest that took it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Arc<SenderScope>>,
    pub body: Body,
}

/// Who sent a message, by its name in the configuration.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Transmitter(String),
    Client(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    Http,
    Poll,
    Kafka,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    /// A SET, verbatim. Without a key, its caller was authenticated and its signature is still to be checked.
    Set {
        jwt: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        key: Option<Arc<PublicKey>>,
    },
    /// The claims of a verified SET that held a live token, with that token's id in its place.
    RedactedSet {
        claims: Claims,
        key: Arc<PublicKey>,
    },
    /// An OIDC logout token, verbatim.
    Logout {
        jwt: String,
        key: Arc<PublicKey>,
    },
    /// A Global Token Revocation request. Its verified bearer is kept only as a digest.
    GlobalRevocation {
        bearer: Digest,
        issued_at: Seconds,
        subject: Value,
    },
    /// An RFC 7009 revocation.
    TokenRevocation {
        issuer: Issuer,
        revoked: Revoked,
    },
    Signal(Signal),
    Order(Order),
}

/// The public members of a JWK: enough to verify a stored message after its key is gone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct PublicKey {
    pub kty: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alg: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crv: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub n: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub e: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub x: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub y: Option<String>,
}

/// What a client's revocation of one of its tokens ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Revoked {
    Token {
        id: String,
    },
    Grant {
        id: String,
    },
    /// Where the issuer names no grant: one client's tokens so far, of that session, or of that user if they name none.
    ClientTokens {
        client: String,
        session: Option<String>,
        user: Option<String>,
    },
}

/// An operator's command.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Order {
    /// The person behind the client, as the client names them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operator: Option<String>,
    pub reason: String,
    pub instruction: Instruction,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Instruction {
    Revoke {
        target: Target,
        reaction: Reaction,
    },
    /// Lifts the holds and the risk on a target, whoever put them there. Ended sessions stay ended.
    Release {
        target: Target,
    },
    /// Takes back everything that one message caused, and nothing else.
    Undo {
        message: MessageId,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Target {
    /// Without one, every issuer that the client speaks for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<Issuer>,
    pub kind: Kind,
    pub id: String,
}

impl Received {
    pub fn new(source: Source, via: Via, arrived_at: Millis, body: Body) -> Self {
        let repeatable = |content: &[u8]| Digest::of(&[source.name().as_bytes(), content]);
        let id = match &body {
            // Without the signature, which a sender may compute anew for each attempt.
            Body::Set { jwt, .. } | Body::Logout { jwt, .. } => repeatable(
                jwt.rsplit_once('.')
                    .map_or(jwt.as_str(), |(signed, _)| signed)
                    .as_bytes(),
            ),
            Body::RedactedSet { claims, .. } => {
                repeatable(Value::from(claims.clone()).to_string().as_bytes())
            }
            Body::GlobalRevocation {
                bearer, subject, ..
            } => repeatable(format!("{bearer}{subject}").as_bytes()),
            Body::TokenRevocation { .. } | Body::Signal(_) | Body::Order(_) => Digest::random(),
        };
        Self {
            v: V1,
            id,
            source,
            via,
            arrived_at,
            resent_at: None,
            critical_members: Vec::new(),
            refresh_token: false,
            scope: None,
            body,
        }
    }

    /// When this copy entered the journal.
    pub fn logged_at(&self) -> Millis {
        self.resent_at.unwrap_or(self.arrived_at)
    }
}

impl Source {
    pub fn name(&self) -> &str {
        match self {
            Self::Transmitter(name) | Self::Client(name) => name,
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Transmitter(name) => write!(f, "transmitters.{name}"),
            Self::Client(name) => write!(f, "clients.{name}"),
        }
    }
}
