//! The tables `[actions.NAME]`. Their `kind` says which crates own their other keys.

use rescind_actions::{
    Action, ActionConfig, CredentialConfig, Destination, Sessions, SessionsConfig, Webhook,
    WebhookConfig,
};
use rescind_projector::PlainKeysConfig;
use rescind_schemas::setup::Mistakes;
use rescind_transmitter::{Push, SsfConfig};
use rescind_trust::Parties;
use serde::Deserialize;

use super::{
    document::{Document, Section},
    error::BrokenRule,
    keys::keys_of,
};

pub enum ActionTable {
    /// State, which a projector keeps.
    PlainKeys(Box<PlainKeysConfig>),
    /// Events, which are delivered one by one.
    Delivered(Box<DeliveredAction>),
}

pub struct DeliveredAction {
    action: ActionConfig,
    destination: DestinationConfig,
    /// Only those that call over HTTP have its keys.
    credential: CredentialConfig,
}

enum DestinationConfig {
    Sessions(Box<SessionsConfig>),
    Webhook(Box<WebhookConfig>),
    Ssf(Box<SsfConfig>),
}

#[derive(Deserialize)]
struct Head {
    kind: Kind,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Sessions,
    Webhook,
    Ssf,
    PlainKeys,
}

impl ActionTable {
    pub fn read(document: &mut Document, mut section: Section) -> Option<Self> {
        let head: Head = document.read_part(&mut section)?;
        let table = Self::read_kind(head.kind, document, &mut section);
        for key in section.value.as_table()?.keys() {
            let known = keys_of_any_kind();
            let rule = if known.contains(&key.as_str()) {
                BrokenRule::KeyOfAnotherKind
            } else {
                BrokenRule::UnknownKey(known)
            };
            document
                .mistakes
                .add(format!("{}.{key}", section.path), rule);
        }
        table
    }

    /// Checks what is given, and demands no secret.
    pub fn check(&self, parties: &Parties) -> Result<(), Mistakes> {
        let delivered = match self {
            Self::PlainKeys(config) => return config.check(parties),
            Self::Delivered(delivered) => delivered,
        };
        let mut mistakes = Mistakes::default();
        mistakes.note(delivered.action.check(parties));
        mistakes.note(delivered.credential.check(parties.outbound()));
        mistakes.note(match &delivered.destination {
            DestinationConfig::Sessions(config) => config.check(),
            DestinationConfig::Webhook(config) => config.check(parties.outbound()),
            DestinationConfig::Ssf(config) => config.check(parties.outbound()),
        });
        mistakes.finish()
    }

    /// Its keys as a transmitter, if it is one.
    pub fn ssf(&self) -> Option<&SsfConfig> {
        if let Self::Delivered(delivered) = self
            && let DestinationConfig::Ssf(config) = &delivered.destination
        {
            return Some(config);
        }
        None
    }

    fn read_kind(kind: Kind, document: &mut Document, section: &mut Section) -> Option<Self> {
        let destination = match kind {
            Kind::PlainKeys => return document.read_part(section).map(Self::PlainKeys),
            Kind::Sessions => document.read_part(section).map(DestinationConfig::Sessions),
            Kind::Webhook => document.read_part(section).map(DestinationConfig::Webhook),
            Kind::Ssf => document.read_part(section).map(DestinationConfig::Ssf),
        };
        let credential = match kind {
            Kind::Webhook | Kind::Ssf => document.read_part(section),
            Kind::Sessions | Kind::PlainKeys => Some(CredentialConfig::default()),
        };
        let action = document.read_part(section)?;
        Some(Self::Delivered(Box::new(DeliveredAction {
            action,
            destination: destination?,
            credential: credential?,
        })))
    }
}

impl DeliveredAction {
    /// Demands the action's secrets. It does no I/O, but needs a Tokio runtime.
    pub fn open(&self, name: &str, parties: &Parties) -> Result<Action, Mistakes> {
        let issuer = parties.issuer_for_a_table(self.action.issuer.as_deref())?;
        let outbound = parties.outbound();
        let destination: Box<dyn Destination> = match &self.destination {
            DestinationConfig::Sessions(config) => {
                Box::new(Sessions::open(name, config, &self.action)?)
            }
            DestinationConfig::Webhook(config) => {
                Box::new(Webhook::open(config, &self.credential, outbound)?)
            }
            DestinationConfig::Ssf(config) => {
                Box::new(Push::open(config, &self.credential, issuer, outbound)?)
            }
        };
        Ok(Action::new(name, &self.action, issuer.clone(), destination))
    }
}

fn keys_of_any_kind() -> Vec<&'static str> {
    let mut keys = [
        keys_of::<Head>(),
        keys_of::<ActionConfig>(),
        keys_of::<CredentialConfig>(),
        keys_of::<SessionsConfig>(),
        keys_of::<WebhookConfig>(),
        keys_of::<SsfConfig>(),
        keys_of::<PlainKeysConfig>(),
    ]
    .concat();
    keys.sort_unstable();
    keys.dedup();
    keys
}
