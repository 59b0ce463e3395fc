//! The whole configuration, checked. Each crate owns its section.

mod document;
mod environment;
mod presets;

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use rescind_blocklist as blocklist;
use rescind_projector::actions::ActionConfig;
use rescind_trust::{Directory, Parties, is_name};

use self::document::Document;
use crate::{service::ListenerConfig, telemetry, text};

pub const DEFAULT_FILE: &str = "rescind.toml";
/// What `[blocklist]` is called among `[blocklists]`.
const DEFAULT_BLOCKLIST: &str = "default";

pub struct Config {
    pub listeners: Listeners,
    pub journal: rescind_journal::Config,
    pub blocklists: BTreeMap<String, blocklist::Config>,
    pub directory: Arc<Directory>,
    pub streams: Arc<rescind_ingest::Streams>,
    pub projector: rescind_projector::Config,
    pub actions: BTreeMap<String, ActionConfig>,
    pub gate: rescind_gate::Config,
    pub telemetry: telemetry::Config,
}

pub struct Listeners {
    pub ingest: ListenerConfig,
    pub gate: ListenerConfig,
    pub admin: ListenerConfig,
}

/// It names the key, and ends the process with code 2.
#[derive(Debug)]
pub struct ConfigError(pub String);

impl Config {
    /// Reads `file`, or else `rescind.toml`, under the environment's overrides.
    pub fn load(file: Option<&Path>) -> Result<Self, ConfigError> {
        let overrides = environment::overrides(std::env::vars_os());
        let path = file.map_or_else(|| PathBuf::from(DEFAULT_FILE), Path::to_owned);
        let toml = match text::read(&path) {
            Ok(toml) => toml,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(in_file(&path, &error));
            }
            Err(_) if file.is_none() && !overrides.is_empty() => String::new(),
            Err(_) => {
                return Err(in_file(
                    &path,
                    &"there is no such file; `rescind init` writes one",
                ));
            }
        };
        Self::parse(&toml, path.parent().unwrap_or(Path::new("")), overrides)
            .map_err(|why| in_file(&path, &why))
    }

    /// As [`Self::load`], for a command that also works with no configuration at all.
    pub fn load_if_any(file: Option<&Path>) -> Result<Self, ConfigError> {
        if file.is_some() || Path::new(DEFAULT_FILE).exists() {
            return Self::load(file);
        }
        Self::parse(
            "",
            Path::new(""),
            environment::overrides(std::env::vars_os()),
        )
        .map_err(ConfigError)
    }

    /// Relative paths start from `folder`.
    pub fn parse(
        toml: &str,
        folder: &Path,
        overrides: Vec<environment::Override>,
    ) -> Result<Self, String> {
        let mut document = Document::new(toml, folder, overrides)?;
        let mut listeners = Listeners {
            ingest: document.take("ingest")?,
            gate: document.take_keys("gate", ListenerConfig::KEYS)?,
            admin: document.take("admin")?,
        };
        listeners.ingest.max_body = Some(rescind_ingest::MAX_BODY);
        let mut journal: rescind_journal::Config = document.take("journal")?;
        let default_blocklist: blocklist::Config = document.take("blocklist")?;
        let mut blocklists: BTreeMap<String, blocklist::Config> = document.take("blocklists")?;
        let mut trust: rescind_trust::Config = document.take("trust")?;
        let parties = Parties {
            issuers: document.take("issuers")?,
            transmitters: document.take("transmitters")?,
            clients: document.take("clients")?,
        };
        let streams = document.take("streams")?;
        let projector = document.take("projector")?;
        let actions: BTreeMap<String, ActionConfig> = document.take("actions")?;
        let gate: rescind_gate::Config = document.take("gate")?;
        let telemetry = document.take("telemetry")?;
        document.finish()?;

        journal.check()?;
        journal.path = folder.join(&journal.path);
        default_blocklist.check("blocklist")?;
        for (name, config) in &blocklists {
            if !is_name(name) || name == DEFAULT_BLOCKLIST {
                return Err(format!(
                    "blocklists.{name}: a name has letters, digits, `-`, `_` and `.`, and is not `default`"
                ));
            }
            config.check(&format!("blocklists.{name}"))?;
        }
        blocklists.insert(DEFAULT_BLOCKLIST.into(), default_blocklist);
        if let Some(name) = gate
            .blocklist
            .as_ref()
            .filter(|name| !blocklists.contains_key(*name))
        {
            return Err(format!("gate.blocklist: there is no blocklists.{name}"));
        }
        rescind_gate::Policy::new(&gate)?;
        trust.assurance_levels = gate.assurance_levels.clone();
        let directory = Arc::new(Directory::new(&trust, parties)?);
        for (name, action) in &actions {
            if !is_name(name) || blocklists.contains_key(name) {
                return Err(format!(
                    "actions.{name}: a name has letters, digits, `-`, `_` and `.`, and is no blocklist's"
                ));
            }
            action.check(name, &directory)?;
        }
        let streams = rescind_ingest::Streams::new(streams, &directory, &journal)?.into();
        Ok(Self {
            listeners,
            journal,
            blocklists,
            directory,
            streams,
            projector,
            actions,
            gate,
            telemetry,
        })
    }

    /// The name of the blocklist that the gate reads.
    pub fn gate_blocklist(&self) -> &str {
        self.gate.blocklist.as_deref().unwrap_or(DEFAULT_BLOCKLIST)
    }

    /// The blocklists that are on a server, by their names.
    pub fn shared_blocklists(
        &self,
    ) -> Result<BTreeMap<String, blocklist::Blocklist>, blocklist::Error> {
        let mut stores = BTreeMap::new();
        for (name, settings) in &self.blocklists {
            if settings.kind != blocklist::StoreKind::Memory {
                stores.insert(name.clone(), blocklist::open(settings)?);
            }
        }
        Ok(stores)
    }

    /// What a processor, or a command that does its work, needs.
    pub fn processing(&self, journal: &rescind_journal::Journal) -> rescind_processor::Context {
        let audit_retention = self.journal.audit_retention.0;
        rescind_processor::Context::new(journal.clone(), self.directory.clone(), audit_retention)
    }
}

fn in_file(path: &Path, why: &dyn std::fmt::Display) -> ConfigError {
    ConfigError(format!("{}: {why}", path.display()))
}

impl std::fmt::Display for ConfigError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ConfigError {}

#[cfg(test)]
mod tests {
    use super::*;

    const ISSUER: &str =
        "[issuers.my-corp]\niss = 'https://idp.example.com'\naudiences = ['api']\n";

    fn parse(toml: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
        let variables = variables
            .iter()
            .map(|(name, value)| (name.into(), value.into()));
        Config::parse(
            &format!("{ISSUER}{toml}"),
            Path::new("/nowhere"),
            environment::overrides(variables),
        )
    }

    #[test]
    fn a_mistake_names_its_key_and_no_secret() {
        for (toml, key) in [
            (
                "max_token_lifetime = 3600",
                "issuers.my-corp.max_token_lifetime",
            ),
            (
                "jwks_uri = 'http://idp.example.com/keys'",
                "issuers.my-corp.jwks_uri",
            ),
            ("preset = 'unheard-of'", "issuers.my-corp.preset"),
            ("claims = { usr = 'uid' }", "issuers.my-corp.claims"),
            ("[gate]\nlisen = 'x'", "gate.lisen"),
            ("[gate]\nlisten = 'hunter2'", "gate.listen"),
            ("[gates]", "gates"),
            (
                "[[gate.routes]]\npath = '/a'\nmin_assurance = 'aal9'",
                "gate.routes[0].min_assurance",
            ),
            (
                "[journal]\nkind = 'kafka'\nbrokers = 'a:1'\nsasl = 'me:hunter2'",
                "journal.sasl",
            ),
            (
                "[clients.a]\nmay = []\nspeaks_for = ['corp']",
                "clients.a.speaks_for",
            ),
            (
                "[clients.a]\nmay = []\nsecret_file = 'missing'",
                "clients.a.secret_file",
            ),
            ("[clients.a]\nsecret = \"hunter2", "line 5"),
        ] {
            let error = parse(toml, &[]).err().unwrap();
            assert!(
                error.starts_with(key) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }

    #[test]
    fn the_environment_overrides_values_of_every_type() {
        let variables = [
            ("RESCIND_ISSUERS__MY_CORP__AUDIENCES", "a,b"),
            ("RESCIND_CLIENTS__SOC__SECRET", "12345"),
            ("RESCIND_CLIENTS__SOC__MAY", "['signal']"),
            ("RESCIND_GATE__ROUTES__0__SENSITIVE", "true"),
            ("RESCIND_JOURNAL__PARTITIONS", "3"),
            ("RESCIND_GATE_SERVICE_HOST", "set by Kubernetes"),
        ];
        let config = parse(
            "[[gate.routes]]\npath = '/a'\n[clients.soc]\nsecret_file = 'missing'",
            &variables,
        )
        .unwrap();
        assert_eq!(config.directory.issuers()[0].config.audiences, ["a", "b"]);
        assert_eq!(
            config.directory.clients()[0]
                .config
                .secret
                .as_ref()
                .unwrap()
                .expose(),
            "12345"
        );
        assert!(config.gate.routes[0].sensitive && config.journal.partitions == 3);
    }

    #[test]
    fn a_preset_fills_in_only_what_is_not_given() {
        let config = parse("preset = 'entra'\nclaims = { user = 'upn' }", &[]).unwrap();
        let claims = serde_json::json!({"upn": "u", "oid": "o", "uti": "t"});
        let first = |kind| {
            config.directory.issuers()[0]
                .config
                .claims
                .first(kind, claims.as_object().unwrap())
        };
        assert_eq!(
            [rescind_schemas::Kind::User, rescind_schemas::Kind::Token].map(first),
            [Some("u".into()), Some("t".into())]
        );
    }
}
