//! One anchor that a subject means, narrowed to the tokens that the subject describes.

use std::collections::BTreeSet;

use rescind_schemas::{Anchor, Key, Kind, Name, Only, token_fingerprint};

use crate::TokenIssuer;

/// One anchor, and which of its tokens are meant.
pub struct Hit<'a> {
    /// The anchor's issuer, with its settings.
    pub issuer: &'a TokenIssuer,
    /// The identifier whose record is to change.
    pub anchor: Anchor,
    /// The tokens that it is narrowed to. If empty, all of the anchor's.
    pub only: Only,
    /// The devices that the subject names besides, whether or not tokens do.
    pub devices: Vec<Key>,
    /// The devices that it names by ids of the sender's own, which no token can carry.
    pub senders_devices: Vec<Key>,
}

/// Whether a narrowed event also reaches the tokens that carry no identifier of the narrowing kind.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Silent {
    Included,
    Spared,
}

impl<'a> Hit<'a> {
    /// Itself, and where an opaque token may have been mistaken for its id, that token too.
    pub fn and_as_whole_token(self) -> impl Iterator<Item = Self> {
        let Anchor { kind, id, .. } = &self.anchor;
        let may_be_whole =
            *kind == Kind::Token && self.issuer.config.opaque_tokens && !id.starts_with("sha256:");
        let whole =
            may_be_whole.then(|| Self::new(self.issuer, Kind::Token, &token_fingerprint(id)));
        std::iter::once(self).chain(whole)
    }

    /// What `only` has for tokens that carry this identifier, however they spell it.
    pub fn admitting(&self, kind: Kind, id: &str) -> impl Iterator<Item = Option<Key>> {
        let spellings = self.issuer.spellings(kind, id);
        spellings.map(move |id| Some(self.issuer.iss.key(kind, &id)))
    }

    fn new(issuer: &'a TokenIssuer, kind: Kind, id: &str) -> Self {
        Self {
            issuer,
            anchor: Anchor::new(&issuer.iss, kind, id),
            only: Only::new(),
            devices: Vec::new(),
            senders_devices: Vec::new(),
        }
    }

    pub(crate) fn in_each_spelling(
        issuer: &'a TokenIssuer,
        kind: Kind,
        id: &str,
    ) -> impl Iterator<Item = Self> {
        issuer
            .spellings(kind, id)
            .map(move |id| Self::new(issuer, kind, &id))
    }

    /// Where `iss` is that of one tenant among many, spares the tokens of the others.
    pub(crate) fn within_tenant_of(mut self, iss: &str) -> Self {
        if let Some(tenant) = self.issuer.tenant_in(iss) {
            let admitted = self.admitting(Kind::Tenant, tenant).chain([None]).collect();
            self.only.insert(Kind::Tenant, admitted);
        }
        self
    }

    /// To the tokens that carry one of `names`. A kind that no claim is mapped to narrows nothing.
    pub(crate) fn narrow(&mut self, kind: Kind, names: &[Name], silent: Silent) {
        if kind == Kind::Device {
            self.devices = self.device_keys(names);
        }
        if !self.issuer.config.claims.maps(kind) {
            return;
        }
        let keys: BTreeSet<_> = names
            .iter()
            .flat_map(|name| self.admitting(kind, &name.id))
            .collect();
        let mut admitted = Vec::from_iter(keys);
        if silent == Silent::Included {
            admitted.push(None);
        }
        self.only.insert(kind, admitted);
    }

    pub(crate) fn device_keys(&self, names: &[Name]) -> Vec<Key> {
        let keys: BTreeSet<Key> = names
            .iter()
            .flat_map(|name| self.admitting(Kind::Device, &name.id).flatten())
            .collect();
        Vec::from_iter(keys)
    }
}
