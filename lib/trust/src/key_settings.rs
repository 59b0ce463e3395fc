//! From the settings in a party's table to where its keys are found.

use std::sync::Arc;

use rescind_schemas::{
    Secret,
    setup::{Mistake, MistakeKind},
};

use crate::{
    Discovery, Keys, Names, Outbound,
    key::KeyUse,
    keys::{KeySource, Location},
    rule::BrokenRule,
};

/// What a party's table says of its keys.
pub(crate) struct KeySettings<'a> {
    pub jwks_uri: &'a Option<String>,
    pub jwks: &'a Option<String>,
    pub authorization: Option<Secret>,
    /// How to find them if neither is given.
    pub discovered: Option<(Discovery, &'a Names)>,
}

impl KeySettings<'_> {
    /// `owner` is the path of the party's table.
    pub(crate) fn into_keys(
        self,
        owner: String,
        outbound: &Outbound,
    ) -> Result<Arc<Keys>, Mistake> {
        let location = match (self.jwks_uri, self.jwks, self.discovered) {
            (Some(_), Some(_), _) => {
                return Err(Mistake::new("jwks", MistakeKind::Excludes("jwks_uri")));
            }
            (Some(url), None, _) => Location::Url(outbound.configured("jwks_uri", url)?),
            (None, Some(json), _) => match serde_json::from_str(json) {
                Ok(jwks) => Location::Given(jwks),
                Err(_) => return Err(Mistake::new("jwks", BrokenRule::NotJson)),
            },
            (None, None, Some((kind, names))) => {
                if let Err(error) = outbound.endpoint(&names.discovery_base()) {
                    return Err(Mistake::new("iss", BrokenRule::Undiscoverable(error)));
                }
                Location::Discovered(kind, names.clone())
            }
            (None, None, None) => return Err(Mistake::new("jwks_uri", MistakeKind::Required)),
        };
        let key_use = match self.discovered {
            Some((_, names)) if names.trust_domains().next().is_some() => KeyUse::SignatureOrSvid,
            _ => KeyUse::Signature,
        };
        let source = KeySource {
            location,
            authorization: self.authorization,
            key_use,
        };
        Keys::new(owner, source, outbound)
    }
}
