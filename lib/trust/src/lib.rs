//! Keys and signatures: who the parties are, what they signed, who is calling, and whose
//! tokens each may affect.

mod access_token;
mod caller;
mod config;
mod config_checks;
mod discovery;
pub mod doctor;
mod form;
mod introspection;
mod issuer;
mod jwt;
mod key;
mod keys;
mod login;
mod names;
mod outbound;
mod parties;
mod redaction;
mod rule;
mod scope;
mod sender;
mod signer;
mod transmitter;

pub use access_token::{Signed, TokenError, Validity};
pub use caller::{Client, Denied, PeerCertificate};
pub use config::{
    AssertionAudience, ClientConfig, Config, IssuerConfig, Permission, Reactions,
    TransmitterConfig, Verify, is_name,
};
pub use discovery::Discovery;
use discovery::discover;
pub use form::Form;
pub use introspection::{Asker, CallerCredential, Introspection};
pub use issuer::{TokenIssuer, issuer_called, issuer_named, issuer_of};
pub use jwt::Jwt;
pub use key::{VerifyingKey, thumbprint};
pub use keys::Keys;
pub use login::{Login, LoginConfig};
pub use names::Names;
pub use outbound::{Answer, FetchError, Outbound, UrlError, is_loopback};
pub use parties::{Parties, PartyTables};
pub use redaction::redacted;
pub use scope::{Hit, Miss, Scope};
pub use sender::Sender;
pub use signer::{Signer, SignerError, public_jwks};
pub use transmitter::{SetError, Transmitter, Verified};
