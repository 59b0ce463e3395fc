//! Our credential at a transmitter: a fixed header, or an access token by the client credentials
//! grant.

use std::sync::Arc;

use rescind_schemas::{Secret, setup::Mistakes};
use rescind_trust::{ClientCredentials, FetchError, Login, Outbound, TokenEndpoint, Transmitter};

use crate::{StreamConfig, StreamError};

const DEFAULT_SCOPE: &str = "ssf.read ssf.manage";

pub(crate) enum Access {
    /// A role that never calls the transmitter is not given the credential.
    Withheld,
    Header(Secret),
    Grant(Box<ClientCredentials>),
}

impl Access {
    pub fn new(
        config: &StreamConfig,
        transmitter: &Arc<Transmitter>,
        outbound: &Outbound,
    ) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        let mut endpoint = TokenEndpoint::Discovered(transmitter.clone());
        if let Some(url) = &config.token_endpoint
            && let Some(url) = mistakes.note(outbound.configured("token_endpoint", url))
        {
            endpoint = TokenEndpoint::Given(url);
        }
        let table = format!("streams.{}", transmitter.name);
        let client = config.client.as_ref();
        let login = client.and_then(|client| mistakes.note(Login::new(client, &table)));
        mistakes.finish()?;

        if let Some(login) = login.filter(|login| !login.is_withheld()) {
            let scope = config.scope.as_deref().unwrap_or(DEFAULT_SCOPE);
            let parameters = [("scope".into(), scope.into())].into();
            let grant = ClientCredentials::new(login, endpoint, parameters, outbound);
            return Ok(Self::Grant(grant.into()));
        }
        Ok(config
            .authorization
            .clone()
            .map_or(Self::Withheld, Self::Header))
    }

    pub async fn header(&self) -> Result<Secret, StreamError> {
        match self {
            Self::Withheld => Err(FetchError::new("the stream has no credential").into()),
            Self::Header(header) => Ok(header.clone()),
            Self::Grant(grant) => Ok(grant.header().await?),
        }
    }

    /// Forgets a header that was refused, and says whether there may be a better one.
    pub async fn renew(&self, refused: &Secret) -> bool {
        let Self::Grant(grant) = self else {
            return false;
        };
        grant.forget(refused).await;
        true
    }
}
