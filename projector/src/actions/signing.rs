//! Rescind as a transmitter: its name, and its keys. Ingest publishes them, and needs no private key for that.

use std::collections::BTreeMap;

use rescind_trust::{Outbound, Signer, public_jwks};
use serde_json::Value;

use super::{ActionConfig, ActionKind, config::required, under};

/// What receivers need in order to verify the SETs of every `ssf` action.
pub struct Publication {
    pub iss: String,
    pub keys: Vec<Value>,
}

/// `None` without an `ssf` action. An error starts with the full key.
pub fn publication(
    configs: &BTreeMap<String, ActionConfig>,
) -> Result<Option<Publication>, String> {
    let mut all: Option<Publication> = None;
    for (name, config) in configs
        .iter()
        .filter(|(_, config)| config.kind == ActionKind::Ssf)
    {
        let mut add = || {
            let iss = required("iss", &config.iss)?;
            let all = all.get_or_insert_with(|| Publication {
                iss: iss.clone(),
                keys: Vec::new(),
            });
            if all.iss != *iss {
                return Err("iss: must be the same in every ssf action".to_owned());
            }
            let keys = match (listed(config)?, &config.private_key) {
                (Some(keys), _) => keys,
                (None, Some(_)) => vec![signer(config)?.jwk()],
                (None, None) => {
                    return Err(
                        "public_keys: is required where ingest runs without private_key".into(),
                    );
                }
            };
            all.keys
                .retain(|key| keys.iter().all(|new| new["kid"] != key["kid"]));
            all.keys.extend(keys);
            Ok(())
        };
        add().map_err(under(name))?;
    }
    Ok(all)
}

pub(super) fn check(config: &ActionConfig, outbound: &Outbound) -> Result<(), String> {
    let iss = outbound
        .endpoint(required("iss", &config.iss)?)
        .map_err(|why| format!("iss: {why}"))?;
    if iss.query().is_some() || iss.fragment().is_some() {
        return Err("iss: may have no query and no fragment".into());
    }
    required("audience", &config.audience)?;
    listed(config)?;
    config
        .private_key
        .as_ref()
        .map_or(Ok(()), |_| signer(config).map(drop))
}

/// Refuses a key that is not published, since receivers would refuse all that it signs.
pub(super) fn signer(config: &ActionConfig) -> Result<Signer, String> {
    let signer = Signer::from_pem(required("private_key", &config.private_key)?, None);
    let signer = signer.map_err(|why| format!("private_key: {why}"))?;
    match listed(config)?
        .is_none_or(|keys| keys.iter().any(|key| key["kid"] == signer.jwk()["kid"]))
    {
        true => Ok(signer),
        false => Err("public_keys: lacks the public half of private_key".into()),
    }
}

fn listed(config: &ActionConfig) -> Result<Option<Vec<Value>>, String> {
    config
        .public_keys
        .as_deref()
        .map(public_jwks)
        .transpose()
        .map_err(|why| format!("public_keys: {why}"))
}
