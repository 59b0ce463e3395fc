//! How an action that calls over HTTP logs in: with a fixed header, or as an OAuth client.

use std::collections::BTreeMap;

use reqwest::header::HeaderValue;
use rescind_schemas::{
    Secret,
    setup::{Mistake, MistakeKind, Mistakes},
};
use rescind_trust::{
    ClientCredentials, Credential, GrantError, Login, LoginConfig, Outbound, TokenEndpoint,
};
use serde::Deserialize;

use crate::{Fault, rule::BrokenRule};

const CHECK_THE_LOGIN: &str = "check the action's client, token_endpoint and token_parameters";

/// The keys that `webhook` and `ssf` actions share.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CredentialConfig {
    authorization: Option<Secret>,
    client: Option<LoginConfig>,
    token_endpoint: Option<String>,
    /// Such as `scope`, which as a key of the action means something else.
    token_parameters: BTreeMap<String, String>,
}

impl CredentialConfig {
    /// Checks what is given, and demands no secret.
    pub fn check(&self, outbound: &Outbound) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        if let Some(header) = &self.authorization
            && HeaderValue::from_str(header.expose()).is_err()
        {
            mistakes.add("authorization", BrokenRule::HeaderValue);
        }
        if let Some(url) = &self.token_endpoint {
            mistakes.note(outbound.configured("token_endpoint", url));
        }
        let Some(client) = &self.client else {
            if self.token_endpoint.is_some() {
                mistakes.add("token_endpoint", MistakeKind::Needs("client"));
            }
            if !self.token_parameters.is_empty() {
                mistakes.add("token_parameters", MistakeKind::Needs("client"));
            }
            return mistakes.finish();
        };
        mistakes.note(Login::new(client, "the action"));
        if self.token_endpoint.is_none() {
            mistakes.add("client", MistakeKind::Needs("token_endpoint"));
        }
        if self.authorization.is_some() {
            mistakes.add("authorization", MistakeKind::Excludes("client"));
        }
        mistakes.finish()
    }

    /// Demands the client's secret, and does no I/O.
    pub(crate) fn open(&self, outbound: &Outbound) -> Result<Option<Credential>, Mistake> {
        let (Some(client), Some(url)) = (&self.client, &self.token_endpoint) else {
            return Ok(self.authorization.clone().map(Credential::Fixed));
        };
        let login = Login::new(client, "the action")?;
        if login.is_withheld() {
            return Err(Mistake::new(
                "client",
                MistakeKind::Needs("a secret or a private_key"),
            ));
        }
        let endpoint = TokenEndpoint::Given(outbound.configured("token_endpoint", url)?);
        let parameters = self.token_parameters.clone();
        let grant = ClientCredentials::new(login, endpoint, parameters, outbound);
        Ok(Some(Credential::Grant(grant.into())))
    }
}

/// Never a lasting one: it has nothing to do with the event, and the next would meet it too.
pub(crate) fn login_fault(error: GrantError) -> Fault {
    let (remedy, pause) = match &error {
        GrantError::Fetch(error) => (error.remedy(), None),
        GrantError::Refused(call) => (None, call.retry_after),
    };
    Fault::busy(error, pause.unwrap_or_default()).with_remedy(remedy.unwrap_or(CHECK_THE_LOGIN))
}
