//! What loads, and still cannot work or cannot be meant.

use rescind_gate::Gate;
use rescind_schemas::Finding;
use rescind_trust::Permission;

use super::Check;
use crate::{commands::output::count, config::Config};

pub fn check(config: &Config) -> Vec<Check> {
    let directory = &config.directory;
    let mut findings = Vec::new();
    if directory.issuers().is_empty() {
        findings.push(Finding::fault(
            "there is no issuer",
            "add [issuers.NAME], whose tokens can be revoked",
        ));
    }

    let listeners = &config.listeners;
    let listeners = [
        ("ingest", &listeners.ingest),
        ("gate", &listeners.gate),
        ("admin", &listeners.admin),
    ];
    let tls = listeners.into_iter().filter_map(|(name, it)| {
        Some(format!("{name}.tls.{}", it.tls.as_ref()?.acceptor().err()?))
    });
    let gate = Gate::new(&config.gate, directory.clone(), rescind_blocklist::memory()).err();
    let ingest = rescind_ingest::Ingest::new(directory.clone()).err();
    for why in tls.chain(gate).chain(ingest) {
        findings.push(Finding::fault(
            why,
            "mend that key; its role does not start like this",
        ));
    }

    for issuer in directory.issuers() {
        let senders = directory
            .transmitters()
            .map(|it| &it.speaks_for)
            .chain(directory.clients().iter().map(|it| &it.speaks_for));
        if !senders.flatten().any(|it| it.iss == issuer.iss) {
            let problem = format!("nobody can revoke the tokens of issuers.{}", issuer.name);
            findings.push(Finding::warning(
                problem,
                "name it in the speaks_for of a transmitter or a client",
            ));
        }
    }
    if !directory
        .clients()
        .iter()
        .any(|client| client.config.may.contains(&Permission::Operate))
    {
        let remedy = r#"add a client with a secret and may = ["operate"], before you need it"#;
        findings.push(Finding::warning("nobody can use `rescind revoke`", remedy));
    }
    for client in directory.clients() {
        if client
            .config
            .secret
            .as_ref()
            .is_some_and(|secret| secret.expose().len() < 16)
        {
            let problem = format!("clients.{}.secret is short enough to guess", client.name);
            findings.push(Finding::warning(
                problem,
                "make one with `openssl rand -hex 24`",
            ));
        }
    }

    let parties = [
        count(directory.issuers().len(), "issuer"),
        count(directory.transmitters().count(), "transmitter"),
        count(directory.clients().len(), "client"),
    ];
    vec![Check::new(
        "configuration",
        "",
        parties.join(", "),
        findings,
    )]
}
