//! Rescind's name and keys as a transmitter, and one receiver's address.

use rescind_schemas::{
    Secret,
    setup::{Mistake, Mistakes, required},
};
use rescind_trust::{Outbound, Signer, public_jwks};
use serde::Deserialize;
use serde_json::Value;

/// The keys of an action with `kind = "ssf"`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SsfConfig {
    /// A secret, since many services put one into it.
    pub(crate) url: Option<Secret>,
    pub(crate) iss: Option<String>,
    pub(crate) audience: Option<String>,
    private_key: Option<Secret>,
    public_keys: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BrokenRule {
    #[error("may have no query and no fragment")]
    IssWithQuery,
    #[error("must be the same in every ssf action")]
    SecondIss,
    #[error("is required where ingest runs without private_key")]
    NothingToPublish,
    #[error("lacks the public half of private_key")]
    Unpublished,
}

impl SsfConfig {
    /// Checks what is given, and demands no secret.
    pub fn check(&self, outbound: &Outbound) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        mistakes.note(self.check_iss(outbound));
        mistakes.note(required("audience", &self.audience));
        mistakes.note(self.listed_keys());
        if self.private_key.is_some() {
            mistakes.note(self.signer());
        }
        if let Some(url) = &self.url {
            mistakes.note(outbound.configured("url", url.expose()));
        }
        mistakes.finish()
    }

    /// Refuses a key that is not published, since receivers would refuse all that it signs.
    pub(crate) fn signer(&self) -> Result<Signer, Mistake> {
        let signer = Signer::from_pem(required("private_key", &self.private_key)?, None)
            .map_err(|error| Mistake::new("private_key", error))?;
        if let Some(listed) = self.listed_keys()?
            && !listed.iter().any(|key| key["kid"] == signer.jwk()["kid"])
        {
            return Err(Mistake::new("public_keys", BrokenRule::Unpublished));
        }
        Ok(signer)
    }

    /// As JWKs. With `public_keys`, the role that publishes them needs no private key.
    pub(crate) fn keys_to_publish(&self) -> Result<Vec<Value>, Mistake> {
        if let Some(listed) = self.listed_keys()? {
            return Ok(listed);
        }
        if self.private_key.is_none() {
            return Err(Mistake::new("public_keys", BrokenRule::NothingToPublish));
        }
        Ok(vec![self.signer()?.jwk()])
    }

    fn listed_keys(&self) -> Result<Option<Vec<Value>>, Mistake> {
        let listed = self.public_keys.as_deref().map(public_jwks).transpose();
        listed.map_err(|error| Mistake::new("public_keys", error))
    }

    fn check_iss(&self, outbound: &Outbound) -> Result<(), Mistake> {
        let iss = outbound.configured("iss", required("iss", &self.iss)?)?;
        if iss.query().is_some() || iss.fragment().is_some() {
            return Err(Mistake::new("iss", BrokenRule::IssWithQuery));
        }
        Ok(())
    }
}
