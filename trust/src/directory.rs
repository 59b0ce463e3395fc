//! Everyone in the configuration, checked and linked.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rescind_schemas::{AssuranceLevels, Issuer, Reaction, Secret, Source, is_event_name};

use crate::{
    Client, ClientConfig, Config, Discovery, IssuerConfig, Keys, Names, Outbound, Reactions,
    Sender, TokenIssuer, Transmitter, TransmitterConfig, is_name, issuer_called,
    key::KeyUse,
    keys::{KeySource, Location},
};

pub struct Directory {
    issuers: Vec<Arc<TokenIssuer>>,
    transmitters: BTreeMap<String, Arc<Transmitter>>,
    clients: Vec<Arc<Client>>,
    /// Under their names, and their former ones.
    senders: BTreeMap<Source, Arc<Sender>>,
    outbound: Outbound,
    key_refresh: Duration,
    assurance_levels: AssuranceLevels,
}

/// What a party's table says of its keys.
struct KeySettings<'a> {
    jwks_uri: &'a Option<String>,
    jwks: &'a Option<String>,
    authorization: Option<Secret>,
    /// How to find them if neither is given.
    discovered: Option<(Discovery, &'a Names)>,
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
            senders: BTreeMap::new(),
            outbound: Outbound::new(config)?,
            key_refresh: config.key_refresh.0,
            assurance_levels: config.assurance_levels.clone(),
        };
        let mut all_names = Vec::new();
        for config in parties.issuers.values() {
            all_names.extend(Names::new(&config.iss, &config.aliases).all().cloned());
        }
        for (name, config) in parties.issuers {
            directory.add_issuer(name, config, &all_names)?;
        }
        for (name, config) in parties.transmitters {
            directory.add_transmitter(name, config)?;
        }
        for (name, config) in parties.clients {
            directory.add_client(name, config)?;
        }
        directory.index_senders()?;
        Ok(directory)
    }

    pub fn issuers(&self) -> &[Arc<TokenIssuer>] {
        &self.issuers
    }

    pub fn issuer(&self, iss: &str) -> Option<&Arc<TokenIssuer>> {
        issuer_called(&self.issuers, iss)
    }

    pub fn transmitters(&self) -> impl Iterator<Item = &Arc<Transmitter>> {
        self.transmitters.values()
    }

    /// By its name, or a former one: a provider goes on pushing to the URL that it was given.
    pub fn transmitter(&self, name: &str) -> Option<&Arc<Transmitter>> {
        self.transmitters.get(name).or_else(|| {
            let renamed = self.senders.get(&Source::Transmitter(name.into()))?;
            renamed.transmitter.as_ref()
        })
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

    /// Whose a message is, also if it has been renamed since.
    pub fn sender(&self, source: &Source) -> Option<&Sender> {
        self.senders.get(source).map(Arc::as_ref)
    }

    /// The issuers that a sender may affect, or `None` if there is no such sender.
    pub fn speaks_for(&self, source: &Source) -> Option<&[Arc<TokenIssuer>]> {
        Some(&self.sender(source)?.speaks_for)
    }

    pub fn outbound(&self) -> &Outbound {
        &self.outbound
    }

    pub fn key_refresh(&self) -> Duration {
        self.key_refresh
    }

    pub fn assurance_levels(&self) -> &AssuranceLevels {
        &self.assurance_levels
    }

    /// The longest that a command which expires can matter.
    pub fn horizon(&self) -> Duration {
        self.issuers
            .iter()
            .map(|issuer| issuer.login_horizon())
            .max()
            .unwrap_or_default()
    }

    fn index_senders(&mut self) -> Result<(), String> {
        let transmitters = self.transmitters.values().map(Sender::of_transmitter);
        let clients = self.clients.iter().map(|client| Sender::of_client(client));
        let senders: Vec<Arc<Sender>> = transmitters.chain(clients).map(Arc::new).collect();
        for sender in &senders {
            self.senders.insert(sender.source.clone(), sender.clone());
        }
        for sender in &senders {
            for former in sender.former_sources() {
                // Or one sender could lift another's holds.
                if let Some(other) = self.senders.insert(former.clone(), sender.clone()) {
                    return Err(format!(
                        "{}.former_names: {:?} is already a name of {}",
                        sender.source,
                        former.name(),
                        other.source
                    ));
                }
            }
        }
        Ok(())
    }

    fn add_issuer(
        &mut self,
        name: String,
        config: IssuerConfig,
        all_names: &[Issuer],
    ) -> Result<(), String> {
        let key = section("issuers", &name)?;
        let owner_of = |iss: &str| self.issuers.iter().find(|other| other.names.include(iss));
        if let Some(other) = owner_of(&config.iss) {
            return Err(format!(
                "{key}.iss: is also that of issuers.{}; list all audiences in one",
                other.name
            ));
        }
        if let Some(other) = config.aliases.iter().find_map(|alias| owner_of(alias)) {
            return Err(format!(
                "{key}.aliases: one is a name of issuers.{}",
                other.name
            ));
        }
        require_audience(&key, &config.audiences)?;
        let settings = KeySettings {
            jwks_uri: &config.jwks_uri,
            jwks: &config.jwks,
            authorization: config.jwks_authorization.clone(),
            discovered: Some((Discovery::Issuer, &Names::new(&config.iss, &config.aliases))),
        };
        let keys = self.keys(&key, settings)?;
        let mut issuer = TokenIssuer::new(name, config, keys, &self.outbound)?;
        let is_a_tenant = |other: &&Issuer| {
            !issuer.names.include_stored(other) && issuer.tenant_in(other.as_str()).is_some()
        };
        issuer.own_tables = all_names.iter().filter(is_a_tenant).cloned().collect();
        self.issuers.push(issuer.into());
        Ok(())
    }

    fn add_transmitter(&mut self, name: String, config: TransmitterConfig) -> Result<(), String> {
        let key = section("transmitters", &name)?;
        require_audience(&key, &config.audiences)?;
        check_reactions(&key, &config.reactions)?;
        if config
            .ignore_members
            .iter()
            .any(|member| member == "format")
        {
            return Err(format!("{key}.ignore_members: `format` is no member"));
        }
        let names = Names::new(&config.iss, &config.aliases);
        let same_party = names.all().find_map(|iss| self.issuer(iss.as_str()));
        let speaks_for = self.named(&key, &config.speaks_for, same_party)?;
        let settings = KeySettings {
            jwks_uri: &config.jwks_uri,
            jwks: &config.jwks,
            authorization: config.jwks_authorization.clone(),
            discovered: Some((Discovery::AnySender, &names)),
        };
        let keys = self.keys(&key, settings)?;
        let transmitter = Transmitter {
            name: name.clone(),
            iss: Issuer::new(&config.iss),
            names,
            config,
            speaks_for,
            keys,
        };
        self.transmitters.insert(name, transmitter.into());
        Ok(())
    }

    fn add_client(&mut self, name: String, config: ClientConfig) -> Result<(), String> {
        let key = format!("clients.{name}");
        check_reactions(&key, &config.reactions)?;
        let only_issuer = self.issuers.first().filter(|_| self.issuers.len() == 1);
        let speaks_for = self.named(&key, &config.speaks_for, only_issuer)?;
        let mut keys = None;
        if config.jwks_uri.is_some() || config.jwks.is_some() {
            let settings = KeySettings {
                jwks_uri: &config.jwks_uri,
                jwks: &config.jwks,
                authorization: None,
                discovered: None,
            };
            keys = Some(self.keys(&key, settings)?);
            require_audience(&key, &config.audiences)?;
        }
        let client = Client::new(name, config, speaks_for, keys)?;
        if let Some(other) = self.clients.iter().find(|other| other.id == client.id) {
            return Err(format!(
                "{key}.client_id: is also that of clients.{}",
                other.name
            ));
        }
        self.clients.push(client.into());
        Ok(())
    }

    fn keys(&self, key: &str, settings: KeySettings<'_>) -> Result<Arc<Keys>, String> {
        let endpoint = |name, url: &str| {
            self.outbound
                .endpoint(url)
                .map_err(|why| format!("{key}.{name}: {why}"))
        };
        let location = match (settings.jwks_uri, settings.jwks, settings.discovered) {
            (Some(_), Some(_), _) => return Err(format!("{key}.jwks: excludes jwks_uri")),
            (Some(url), None, _) => Location::Url(endpoint("jwks_uri", url)?),
            (None, Some(json), _) => Location::Given(
                serde_json::from_str(json).map_err(|_| format!("{key}.jwks: is not JSON"))?,
            ),
            (None, None, Some((kind, names))) => {
                endpoint("iss", &names.discovery_base())
                    .map_err(|error| format!("{error}; or else give jwks_uri"))?;
                Location::Discovered(kind, names.clone())
            }
            (None, None, None) => return Err(format!("{key}.jwks_uri: is required")),
        };
        let key_use = match settings.discovered {
            Some((_, names)) if names.trust_domains().next().is_some() => KeyUse::SignatureOrSvid,
            _ => KeyUse::Signature,
        };
        let source = KeySource {
            location,
            authorization: settings.authorization,
            key_use,
        };
        Keys::new(key.into(), source, &self.outbound)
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
