//! Whether every party's keys can be fetched and used.

use futures_util::future::join_all;
use rescind_schemas::Finding;

use super::Check;
use crate::{commands::output::count, config::Config};

pub async fn check(config: &Config) -> Vec<Check> {
    let directory = &config.directory;
    let issuers = directory.issuers().iter().map(|issuer| &issuer.keys);
    let transmitters = directory
        .transmitters()
        .map(|transmitter| &transmitter.keys);
    let clients = directory
        .clients()
        .iter()
        .filter_map(|client| client.keys.as_ref());
    let checks = issuers.chain(transmitters).chain(clients).map(async |keys| {
        let owner = keys.owner();
        let fault = match keys.refresh().await {
            Ok(0) => Finding::fault(
                "it publishes no key that can verify a signature",
                "have it sign with RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519",
            ),
            Ok(number) => return Check::new("keys", owner, count(number, "key"), []),
            Err(error) if error.is_outage() => Finding::fault(
                error.to_string(),
                "check that it is up and can be reached from here; trust.ca adds a private authority",
            ),
            Err(error) => Finding::fault(error.to_string(), format!("set {owner}.jwks_uri to where its keys are")),
        };
        Check::new("keys", owner, "", [fault])
    });
    join_all(checks).await
}
