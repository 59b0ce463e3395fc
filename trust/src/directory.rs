//! Everyone in the configuration, checked and linked.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rescind_schemas::{Issuer, Reaction, Source, is_event_name};

use crate::{
    Client, ClientConfig, Config, Discovery, IssuerConfig, Keys, Outbound, Reactions, TokenIssuer,
    Transmitter, TransmitterConfig, is_name, keys::Location,
};

pub struct Directory {
    issuers: Vec<Arc<TokenIssuer>>,
    transmitters: BTreeMap<String, Arc<Transmitter>>,
    clients: Vec<Arc<Client>>,
    outbound: Outbound,
    key_refresh: Duration,
}

/// The sections that name parties.
#[derive(Clone, Debug, Default)]
pub struct Parties {
    pub issuers: BTreeMap<String, IssuerConfig>,
    pub transmitters: BTreeMap<String, TransmitterConfig>,
    pub clients: BTreeMap<String, ClientConfig>,
}

impl Directory {
    /// Does no I/O. An error starts with the key that is wrong.
    pub fn new(config: &Config, parties: Parties) -> Result<Self, String> {
        let mut directory = Self {
            issuers: Vec::new(),
            transmitters: BTreeMap::new(),
            clients: Vec::new(),
            outbound: Outbound::new(config)?,
            key_refresh: config.key_refresh.0,
        };
        for (name, config) in parties.issuers {
            let key = section("issuers", &name)?;
            if let Some(other) = directory.issuer(&config.iss) {
                return Err(format!(
                    "{key}.iss: is also that of issuers.{}; list all audiences in one",
                    other.name
                ));
            }
            require_audience(&key, &config.audiences)?;
            let discovered = Some((Discovery::Issuer, config.iss.as_str()));
            let keys = directory.keys(&key, &config.jwks_uri, &config.jwks, discovered)?;
            directory
                .issuers
                .push(TokenIssuer::new(name, config, keys, &directory.outbound)?.into());
        }
        for (name, config) in parties.transmitters {
            let key = section("transmitters", &name)?;
            require_audience(&key, &config.audiences)?;
            check_reactions(&key, &config.reactions)?;
            let speaks_for =
                directory.named(&key, &config.speaks_for, directory.issuer(&config.iss))?;
            let discovered = Some((Discovery::AnySender, config.iss.as_str()));
            let keys = directory.keys(&key, &config.jwks_uri, &config.jwks, discovered)?;
            let transmitter = Transmitter {
                name: name.clone(),
                iss: Issuer::new(&config.iss),
                config,
                speaks_for,
                keys,
            };
            directory.transmitters.insert(name, transmitter.into());
        }
        for (name, config) in parties.clients {
            let key = format!("clients.{name}");
            check_reactions(&key, &config.reactions)?;
            let only_issuer = directory
                .issuers
                .first()
                .filter(|_| directory.issuers.len() == 1);
            let speaks_for = directory.named(&key, &config.speaks_for, only_issuer)?;
            let signs = config.jwks_uri.is_some() || config.jwks.is_some();
            let keys = signs
                .then(|| directory.keys(&key, &config.jwks_uri, &config.jwks, None))
                .transpose()?;
            if signs {
                require_audience(&key, &config.audiences)?;
            }
            let client = Client::new(name, config, speaks_for, keys)?;
            if let Some(other) = directory.clients.iter().find(|other| other.id == client.id) {
                return Err(format!(
                    "{key}.client_id: is also that of clients.{}",
                    other.name
                ));
            }
            directory.clients.push(client.into());
        }
        Ok(directory)
    }

    pub fn issuers(&self) -> &[Arc<TokenIssuer>] {
        &self.issuers
    }

    pub fn issuer(&self, iss: &str) -> Option<&Arc<TokenIssuer>> {
        self.issuers.iter().find(|issuer| issuer.iss.is(iss))
    }

    pub fn transmitters(&self) -> impl Iterator<Item = &Arc<Transmitter>> {
        self.transmitters.values()
    }

    pub fn transmitter(&self, name: &str) -> Option<&Arc<Transmitter>> {
        self.transmitters.get(name)
    }

    pub fn clients(&self) -> &[Arc<Client>] {
        &self.clients
    }

    /// Every transmitter and client.
    pub fn sources(&self) -> impl Iterator<Item = Source> {
        self.transmitters()
            .map(|it| it.source())
            .chain(self.clients().iter().map(|it| it.source()))
    }

    pub fn client(&self, name: &str) -> Option<&Arc<Client>> {
        self.clients.iter().find(|client| client.name == name)
    }

    /// The issuers that a sender may affect, or `None` if there is no such sender.
    pub fn speaks_for(&self, source: &Source) -> Option<&[Arc<TokenIssuer>]> {
        match source {
            Source::Transmitter(name) => Some(&self.transmitter(name)?.speaks_for),
            Source::Client(name) => Some(&self.client(name)?.speaks_for),
        }
    }

    pub fn outbound(&self) -> &Outbound {
        &self.outbound
    }

    pub fn key_refresh(&self) -> Duration {
        self.key_refresh
    }

    /// The longest that a command which expires can matter.
    pub fn horizon(&self) -> Duration {
        self.issuers
            .iter()
            .map(|issuer| issuer.login_horizon())
            .max()
            .unwrap_or_default()
    }

    fn keys(
        &self,
        key: &str,
        jwks_uri: &Option<String>,
        jwks: &Option<String>,
        discovered: Option<(Discovery, &str)>,
    ) -> Result<Arc<Keys>, String> {
        let endpoint = |name, url| {
            self.outbound
                .endpoint(url)
                .map_err(|why| format!("{key}.{name}: {why}"))
        };
        let location = match (jwks_uri, jwks, discovered) {
            (Some(_), Some(_), _) => return Err(format!("{key}.jwks: excludes jwks_uri")),
            (Some(url), None, _) => Location::Url(endpoint("jwks_uri", url)?),
            (None, Some(json), _) => Location::Given(
                serde_json::from_str(json).map_err(|_| format!("{key}.jwks: is not JSON"))?,
            ),
            (None, None, Some((kind, iss))) => {
                endpoint("iss", iss).map_err(|error| format!("{error}; or else give jwks_uri"))?;
                Location::Discovered(kind, iss.into())
            }
            (None, None, None) => return Err(format!("{key}.jwks_uri: is required")),
        };
        Keys::new(key.into(), location, &self.outbound)
    }

    fn named(
        &self,
        key: &str,
        names: &Option<Vec<String>>,
        default: Option<&Arc<TokenIssuer>>,
    ) -> Result<Vec<Arc<TokenIssuer>>, String> {
        let Some(names) = names.as_ref().filter(|names| !names.is_empty()) else {
            let default = default
                .filter(|_| names.is_none())
                .map(|issuer| vec![issuer.clone()]);
            return default.ok_or_else(|| {
                format!("{key}.speaks_for: must name the issuers whose tokens it may affect")
            });
        };
        if let Some(name) = names
            .iter()
            .find(|name| self.issuers.iter().all(|issuer| issuer.name != **name))
        {
            return Err(format!("{key}.speaks_for: there is no issuers.{name}"));
        }
        Ok(self
            .issuers
            .iter()
            .filter(|issuer| names.contains(&issuer.name))
            .cloned()
            .collect())
    }
}

fn section(table: &str, name: &str) -> Result<String, String> {
    let key = format!("{table}.{name}");
    if is_name(name) {
        Ok(key)
    } else {
        Err(format!(
            "{key}: a name has up to 64 letters, digits, `-`, `_` and `.`"
        ))
    }
}

fn require_audience(key: &str, audiences: &[String]) -> Result<(), String> {
    match audiences.is_empty() || audiences.iter().any(String::is_empty) {
        true => Err(format!(
            "{key}.audiences: must name at least one audience, and no empty one"
        )),
        false => Ok(()),
    }
}

fn check_reactions(key: &str, reactions: &Reactions) -> Result<(), String> {
    for (name, reaction) in reactions {
        if !is_event_name(name) && name != "credential-compromised" && !name.contains(':') {
            return Err(format!(
                "{key}.reactions.{name}: is no known event or signal; name any other by its URI"
            ));
        }
        if *reaction == Reaction::UpdateClaims && !name.ends_with("token-claims-change") {
            return Err(format!(
                "{key}.reactions.{name}: only token-claims-change has claims to update"
            ));
        }
    }
    Ok(())
}
