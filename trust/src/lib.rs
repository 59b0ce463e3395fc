//! Keys and signatures: who the parties are, what they signed, and who is calling.

mod access_token;
mod caller;
mod config;
mod directory;
mod discovery;
mod form;
mod introspection;
mod jwt;
mod key;
mod keys;
mod login;
mod outbound;
mod redaction;
mod signer;
mod transmitter;

pub use access_token::{Signed, TokenError, TokenIssuer, Validity};
pub use caller::{Client, Denied, PeerCertificate};
pub use config::{
    ClientConfig, Config, IssuerConfig, Permission, Reactions, TransmitterConfig, Verify, is_name,
};
pub use directory::{Directory, Parties};
pub use discovery::{Discovery, discover};
pub use form::Form;
pub use introspection::Introspection;
pub use jwt::Jwt;
pub use key::{VerifyingKey, thumbprint};
pub use keys::Keys;
pub use login::{Login, LoginConfig};
pub use outbound::{Answer, FetchError, Outbound, is_loopback};
pub use redaction::redacted;
pub use signer::{Signer, public_jwks};
pub use transmitter::{Refusal, Transmitter, Verified};
