//! An issuer of access tokens: which tokens are its own, and how its identifiers compare.

use std::{borrow::Cow, sync::Arc, time::Duration};

use rescind_schemas::{
    Claims, Issuer, IssuerScope, Key, Kind, LEEWAY, Lifetimes, Seconds, Span, plain_guid,
    setup::Mistakes,
};
use serde_json::Value;
use tokio::sync::OnceCell;

use crate::{IssuerConfig, Keys, Login, Names, Outbound, jwt::names_one_of, names::TENANT_GAP};

/// A party whose access tokens are checked, and can be revoked.
pub struct TokenIssuer {
    /// Its table's name in the configuration.
    pub name: String,
    /// The name under which its revocations are stored.
    pub iss: Issuer,
    /// Every `iss` that it goes by.
    pub names: Names,
    /// Its table.
    pub config: IssuerConfig,
    /// The keys that sign its tokens.
    pub keys: Arc<Keys>,
    /// The `iss` of those of its tenants that have a table of their own, and so are not its.
    pub(crate) own_tables: Vec<Issuer>,
    pub(crate) login: Option<Login>,
    pub(crate) metadata: OnceCell<Claims>,
    pub(crate) outbound: Outbound,
}

impl TokenIssuer {
    /// Without `keys`, whose settings had a mistake, it only checks the rest.
    pub(crate) fn new(
        name: String,
        mut config: IssuerConfig,
        keys: Option<Arc<Keys>>,
        outbound: &Outbound,
    ) -> Result<Self, Mistakes> {
        let names = Names::new(&config.iss, &config.aliases);
        if names.have_a_tenant_gap() {
            // Without it, an order for one tenant could not spare the others.
            config.claims.add(Kind::Tenant, "tid");
        }
        let mut mistakes = Mistakes::default();
        mistakes.note(config.check(&names, outbound));
        let mut login = None;
        if let Some(client) = &config.client {
            login = mistakes.note(Login::new(client, &format!("issuers.{name}")));
        }
        let keys = mistakes.finish_with(keys)?;
        Ok(Self {
            name,
            iss: Issuer::new(&config.iss),
            names,
            config,
            keys,
            own_tables: Vec::new(),
            login,
            metadata: OnceCell::new(),
            outbound: outbound.clone(),
        })
    }

    /// Its configured lifetimes, as messages store them.
    pub fn lifetimes(&self) -> Lifetimes {
        let seconds = |span: Span| u32::try_from(span.0.as_secs()).unwrap_or(u32::MAX);
        Lifetimes {
            token: seconds(self.config.max_token_lifetime),
            session: seconds(self.config.max_session_lifetime),
        }
    }

    /// The settings that a message's effect on it depends on.
    pub(crate) fn scope(&self) -> IssuerScope {
        let mut kinds = Kind::ALL.to_vec();
        kinds.retain(|kind| self.config.claims.maps(*kind));
        IssuerScope {
            iss: self.iss.clone(),
            kinds,
            lifetimes: self.lifetimes(),
            aliases: self.config.aliases.clone(),
            ignore_case: self.config.ignore_case.clone(),
        }
    }

    /// A copy for normalizing one message, which reaches all that it would under `theirs` too.
    pub(crate) fn widened(&self, theirs: &IssuerScope) -> Self {
        let mut config = self.config.clone();
        for kind in &theirs.kinds {
            if !config.claims.maps(*kind) {
                // Only gates need to know which claim it is.
                config.claims.add(*kind, kind.name());
            }
        }
        let longer = |ours: Span, theirs: u32| ours.max(Span::seconds(theirs.into()));
        config.max_token_lifetime = longer(config.max_token_lifetime, theirs.lifetimes.token);
        config.max_session_lifetime = longer(config.max_session_lifetime, theirs.lifetimes.session);
        config.aliases.extend_from_slice(&theirs.aliases);
        config.ignore_case.extend_from_slice(&theirs.ignore_case);
        Self {
            name: self.name.clone(),
            iss: self.iss.clone(),
            names: Names::new(&config.iss, &config.aliases),
            config,
            keys: self.keys.clone(),
            own_tables: self.own_tables.clone(),
            login: None,
            metadata: OnceCell::new(),
            outbound: self.outbound.clone(),
        }
    }

    /// Whether a subject or an operator means this issuer by `iss`.
    pub fn is_called(&self, iss: &str) -> bool {
        self.names.include(iss) || self.tenant_in(iss).is_some()
    }

    /// The allowed tenant that `iss` names, if this issuer has one `iss` for each tenant.
    pub fn tenant_in<'a>(&self, iss: &'a str) -> Option<&'a str> {
        let tenant = self.names.tenant_in(iss)?;
        let is_allowed = self
            .config
            .tenants
            .as_ref()
            .is_none_or(|allowed| allowed.iter().any(|ours| ours.eq_ignore_ascii_case(tenant)));
        let has_own_table = self.own_tables.iter().any(|name| name.is(iss));
        (is_allowed && !has_own_table).then_some(tenant)
    }

    /// Whether a token's claims say that it comes from this issuer.
    pub(crate) fn is_named_by(&self, claims: &Claims) -> bool {
        let text = |name| claims.get(name).and_then(Value::as_str);
        let Some(iss) = text("iss") else {
            return text("sub").is_some_and(|sub| self.names.have_workload(sub));
        };
        if let Some(tenant) = self.tenant_in(iss) {
            // All tenants share the keys, so only `tid` ties a token to the one in its `iss`.
            return text("tid") == Some(tenant);
        }
        self.names.include(iss) && !iss.contains(TENANT_GAP)
    }

    /// The spellings under which an id is stored and looked up: as it is given, and as it compares.
    ///
    /// Both are needed, because earlier releases and direct readers know only the first.
    pub(crate) fn spellings<'a>(
        &self,
        kind: Kind,
        id: &'a str,
    ) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        let given = kind.canonical(id);
        let folded = self.folded(kind, &given).filter(|folded| *folded != given);
        std::iter::once(given).chain(folded.map(Cow::Owned))
    }

    /// Every key under which a blocklist may know an identifier. The first is that of its given
    /// spelling, under the issuer's primary name.
    pub fn blocklist_keys(&self, kind: Kind, id: &str) -> impl Iterator<Item = Key> {
        self.spellings(kind, id)
            .flat_map(move |id| self.names.all().map(move |name| name.key(kind, &id)))
    }

    /// The one spelling that is shared by all ids which count as the same.
    pub fn comparable(&self, kind: Kind, id: &str) -> String {
        let given = kind.canonical(id);
        self.folded(kind, &given)
            .unwrap_or_else(|| given.into_owned())
    }

    /// How long after an event a token issued before it can be in use.
    pub fn token_horizon(&self) -> Duration {
        self.config.max_token_lifetime.0 + LEEWAY
    }

    /// How long after an event a login made before it can have a token in use.
    pub fn login_horizon(&self) -> Duration {
        self.config.max_session_lifetime.0 + self.token_horizon()
    }

    /// When a token that is dated `dated` was really issued.
    pub fn real_issue(&self, dated: Seconds) -> Seconds {
        self.config
            .backdated_by
            .map_or(dated, |span| dated + span.0)
    }

    /// Whether the claims are those of a SET, a logout token, or a kind that `refuse_claims` describes.
    pub fn marks_another_kind(&self, claims: &Claims) -> bool {
        claims.contains_key("events")
            || self
                .config
                .refuse_claims
                .iter()
                .any(|(name, refused)| names_one_of(claims, name, &refused.0))
    }

    /// Whether the `audience_claim` names one of its `audiences`.
    pub fn is_for_our_audiences(&self, claims: &Claims) -> bool {
        names_one_of(claims, &self.config.audience_claim, &self.config.audiences)
    }

    /// `None` where the id has no other spelling to be compared by.
    fn folded(&self, kind: Kind, id: &str) -> Option<String> {
        if let Some(guid) = plain_guid(id) {
            return Some(guid);
        }
        let ignores_case = self.config.ignore_case.contains(&kind)
            && !self
                .config
                .exact_prefixes
                .iter()
                .any(|prefix| id.starts_with(prefix));
        ignores_case.then(|| id.to_lowercase())
    }
}

/// Which of `issuers` a token's claims name. One with exactly that `iss` beats one for any tenant.
pub fn issuer_of<'a>(
    issuers: &'a [Arc<TokenIssuer>],
    claims: &Claims,
) -> Option<&'a Arc<TokenIssuer>> {
    let named = match claims.get("iss").and_then(Value::as_str) {
        Some(iss) => issuer_called(issuers, iss),
        None => issuers.iter().find(|issuer| issuer.is_named_by(claims)),
    };
    named.filter(|issuer| issuer.is_named_by(claims))
}

/// Which of `issuers` goes by `iss`. One with exactly that name beats one for any tenant.
pub fn issuer_called<'a>(
    issuers: &'a [Arc<TokenIssuer>],
    iss: &str,
) -> Option<&'a Arc<TokenIssuer>> {
    let exact = issuers.iter().find(|issuer| issuer.names.include(iss));
    exact.or_else(|| issuers.iter().find(|issuer| issuer.is_called(iss)))
}

/// Which of `issuers` an operator means: by its name in the configuration, or else by its `iss`.
pub fn issuer_named<'a>(
    issuers: &'a [Arc<TokenIssuer>],
    name: &str,
) -> Option<&'a Arc<TokenIssuer>> {
    let by_name = issuers.iter().find(|issuer| issuer.name == name);
    by_name.or_else(|| issuer_called(issuers, name))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{Config, Parties, PartyTables};

    fn parties(issuers: Value) -> Result<Parties, Mistakes> {
        let tables = PartyTables {
            issuers: serde_json::from_value(issuers).unwrap(),
            ..PartyTables::default()
        };
        Parties::new(&Config::default(), tables)
    }

    #[test]
    fn a_token_belongs_to_the_tenant_that_it_names_twice() {
        let parties = parties(json!({
            "any": {"iss": "https://id.example.com/{tenantid}", "audiences": ["api"], "tenants": ["a", "b"]},
            "own": {"iss": "https://id.example.com/b", "audiences": ["api"]},
        }))
        .unwrap();
        for (in_iss, tid, expected) in [
            ("a", "a", Some("any")),
            ("a", "b", None),
            ("b", "b", Some("own")),
            ("c", "c", None),
            ("{tenantid}", "a", None),
        ] {
            let claims = json!({"iss": format!("https://id.example.com/{in_iss}"), "tid": tid});
            let issuer = issuer_of(parties.issuers(), claims.as_object().unwrap());
            assert_eq!(
                issuer.map(|issuer| issuer.name.as_str()),
                expected,
                "{claims}"
            );
        }
    }

    #[test]
    fn only_guids_and_the_configured_kinds_have_a_second_spelling() {
        let parties = parties(json!({"corp": {
            "iss": "https://id.example.com", "audiences": ["api"],
            "ignore_case": ["user"], "exact_prefixes": ["00u"],
        }}))
        .unwrap();
        let spellings = |kind, id| Vec::from_iter(parties.issuers()[0].spellings(kind, id));
        let guid = "0B9D3E2C-1111-4222-8333-ABCDEFABCDEF";
        assert_eq!(spellings(Kind::Device, guid), [guid, &guid.to_lowercase()]);
        assert_eq!(spellings(Kind::User, "Jane"), ["Jane", "jane"]);
        assert_eq!(spellings(Kind::User, "jane"), ["jane"]);
        assert_eq!(spellings(Kind::User, "00uAbC"), ["00uAbC"]);
        assert_eq!(spellings(Kind::Group, "Admins"), ["Admins"]);
    }

    #[test]
    fn two_issuers_cannot_share_a_name() {
        let error = parties(json!({
            "a": {"iss": "https://a.example.com", "audiences": ["api"]},
            "b": {"iss": "https://b.example.com", "audiences": ["api"], "aliases": ["https://a.example.com/"]},
        }));
        assert!(
            error
                .err()
                .unwrap()
                .to_string()
                .starts_with("issuers.b.aliases: ")
        );
    }
}
