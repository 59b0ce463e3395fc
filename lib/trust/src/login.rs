//! How we authenticate to an authorization server, as its client.

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::RequestBuilder;
use rescind_schemas::{
    Digest, Millis, Secret,
    setup::{Mistake, MistakeKind},
};
use serde_json::json;

use crate::{FetchError, LoginConfig, Signer};

pub(crate) const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Our own credential at one authorization server.
pub struct Login {
    id: String,
    proof: Proof,
}

/// Where a client's secret goes in a request (RFC 6749 section 2.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SecretPlace {
    /// `client_secret_basic`
    Header,
    /// `client_secret_post`
    Form,
}

enum Proof {
    Secret(Secret),
    Key(Box<Signer>),
    /// A role that never logs in is not given the credential.
    Withheld {
        owner: String,
    },
}

impl Login {
    /// `owner` is the path of the table whose `client` this is. A mistake names keys from there.
    pub fn new(config: &LoginConfig, owner: &str) -> Result<Self, Mistake> {
        let proof = match (&config.secret, &config.private_key) {
            (Some(_), Some(_)) => {
                return Err(Mistake::new(
                    "client.private_key",
                    MistakeKind::Excludes("secret"),
                ));
            }
            (Some(secret), None) => Proof::Secret(secret.clone()),
            (None, Some(pem)) => {
                let signer = Signer::from_pem(pem, config.key_id.clone());
                let signer = signer.map_err(|error| Mistake::new("client.private_key", error))?;
                Proof::Key(signer.into())
            }
            (None, None) => Proof::Withheld {
                owner: owner.into(),
            },
        };
        Ok(Self {
            id: config.id.clone(),
            proof,
        })
    }

    /// Whether this process was given neither its secret nor its key.
    pub fn is_withheld(&self) -> bool {
        matches!(self.proof, Proof::Withheld { .. })
    }

    pub(crate) fn has_a_secret(&self) -> bool {
        matches!(self.proof, Proof::Secret(_))
    }

    /// Gives `request` its form and our credential. `audience` is what the server calls itself.
    pub(crate) fn post_form(
        &self,
        request: RequestBuilder,
        audience: &str,
        place: SecretPlace,
        form: &[(&str, &str)],
    ) -> Result<RequestBuilder, FetchError> {
        match &self.proof {
            Proof::Secret(secret) if place == SecretPlace::Form => {
                let ours = [("client_id", &*self.id), ("client_secret", secret.expose())];
                Ok(request.form(&[form, &ours].concat()))
            }
            Proof::Secret(secret) => {
                // RFC 6749 has both parts form-encoded inside Basic.
                let encoded = |text| utf8_percent_encode(text, RESERVED).to_string();
                Ok(request
                    .basic_auth(encoded(&self.id), Some(encoded(secret.expose())))
                    .form(form))
            }
            Proof::Key(signer) => {
                let now = Millis::now().seconds();
                let claims = json!({
                    "iss": self.id, "sub": self.id, "aud": audience, "jti": Digest::random(),
                    "iat": now, "exp": now + Duration::from_secs(60),
                });
                let assertion = signer
                    .sign("JWT", &claims)
                    .map_err(|error| FetchError::new(error.to_string()))?;
                let ours = [
                    ("client_id", &*self.id),
                    ("client_assertion_type", ASSERTION_TYPE),
                    ("client_assertion", &assertion),
                ];
                Ok(request.form(&[form, &ours].concat()))
            }
            Proof::Withheld { owner } => Err(FetchError::new(format!(
                "{owner}.client has neither a secret nor a private_key"
            ))),
        }
    }
}
