//! Our credential at a transmitter: a fixed header, or an access token by the client credentials
//! grant.

use std::sync::Arc;

use rescind_schemas::setup::Mistakes;
use rescind_trust::{ClientCredentials, Credential, Login, Outbound, TokenEndpoint, Transmitter};

use crate::StreamConfig;

const DEFAULT_SCOPE: &str = "ssf.read ssf.manage";

/// `None` in a role that never calls the transmitter, and so is not given it.
pub(crate) fn credential(
    config: &StreamConfig,
    transmitter: &Arc<Transmitter>,
    outbound: &Outbound,
) -> Result<Option<Credential>, Mistakes> {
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
        return Ok(Some(Credential::Grant(grant.into())));
    }
    Ok(config.authorization.clone().map(Credential::Fixed))
}
