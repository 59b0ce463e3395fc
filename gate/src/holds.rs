//! What stands against one identifier, with no token at hand: the things that a release lifts.

use std::collections::BTreeMap;

use rescind_blocklist::Watch;
use rescind_schemas::{Fact, Field, Kind, Millis, Only, Risk, Seconds, Source};
use rescind_trust::TokenIssuer;
use serde::{Deserialize, Serialize};

use crate::latest::{Entry, Latest, Principal, source_of};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Hold {
    pub hold: HoldKind,
    pub source: Source,
    pub since: Seconds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldKind {
    Purged,
    Disabled,
    ResetRequired,
    NotCompliant,
    AtRisk,
}

#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    #[error(transparent)]
    Unreadable(#[from] rescind_blocklist::Error),
    #[error("the blocklist is incomplete")]
    Incomplete,
}

impl Hold {
    /// `None` for a field that holds nothing against anyone.
    pub fn of(field: &Field) -> Option<Self> {
        let hold = match field.fact {
            Fact::Purge { .. } => HoldKind::Purged,
            Fact::Disable { .. } => HoldKind::Disabled,
            Fact::Compromise { .. } => HoldKind::ResetRequired,
            Fact::Compliance {
                compliant: false, ..
            } => HoldKind::NotCompliant,
            Fact::Risk { level, .. } if level > Risk::Low => HoldKind::AtRisk,
            _ => return None,
        };
        Some(Self {
            hold,
            source: source_of(&field.fact)?.clone(),
            since: field.at,
        })
    }

    /// Those among one identifier's fields that nothing has lifted or replaced.
    pub fn standing(fields: &[Field], now: Seconds) -> Vec<Self> {
        let mut by_reach = BTreeMap::<&Only, Vec<Entry<'_>>>::new();
        for field in fields.iter().filter(|field| field.is_live(now)) {
            by_reach.entry(&field.only).or_default().push(Entry {
                identifier: 0,
                field,
                principal: Principal::Other { identifier: 0 },
                party: 0,
                is_certain: true,
            });
        }
        // A field ends a hold for all of its tokens only if it is as wide, or narrowed alike.
        let widest = Latest::new(by_reach.get(&Only::new()).map_or(&[], Vec::as_slice));
        let mut holds = Vec::new();
        for entries in by_reach.values() {
            let alike = Latest::new(entries);
            for entry in entries {
                let is_over = [&widest, &alike].into_iter().any(|latest| {
                    latest.is_lifted(entry)
                        || latest.is_reset(entry)
                        || latest.is_restored(entry)
                        || latest.is_replaced(entry)
                });
                holds.extend(Self::of(entry.field).filter(|_| !is_over));
            }
        }
        holds.sort();
        holds.dedup();
        holds
    }

    /// What stands against an identifier in a blocklist, under any of its spellings.
    pub async fn look_up(
        watch: &Watch,
        issuer: &TokenIssuer,
        kind: Kind,
        id: &str,
        now: Millis,
    ) -> Result<Vec<Self>, LookupError> {
        let keys = Vec::from_iter(issuer.blocklist_keys(kind, id));
        let records = watch.read_patiently(&keys, now).await?;
        let mut fields = Vec::new();
        for record in records.ok_or(LookupError::Incomplete)? {
            fields.extend_from_slice(record.fields());
        }
        Ok(Self::standing(&fields, now.seconds()))
    }
}

impl HoldKind {
    /// Whether it refuses every request, and not only those to routes with a policy.
    pub fn blocks(self) -> bool {
        matches!(self, Self::Purged | Self::Disabled | Self::ResetRequired)
    }

    pub fn words(self) -> &'static str {
        match self {
            Self::Purged => "purged",
            Self::Disabled => "disabled",
            Self::ResetRequired => "reset required",
            Self::NotCompliant => "not compliant",
            Self::AtRisk => "at risk",
        }
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::Digest;

    use super::*;

    fn field(fact: Fact, at: i64, tenant: Option<&str>) -> Field {
        let key = |tenant: &str| (Kind::Tenant, vec![Some(Digest::of(&[tenant.as_bytes()]))]);
        Field {
            fact,
            only: Only::from_iter(tenant.map(key)),
            at: Seconds(at),
            until: None,
            arrived: Seconds(at),
        }
    }

    #[test]
    fn a_hold_stands_until_something_as_wide_lifts_it() {
        let source = || Source::Transmitter("idp".into());
        let enable = || Fact::Enable { source: source() };
        let hold = field(Fact::Disable { source: source() }, 10, Some("a"));
        for (later, stands) in [
            (field(Fact::Release, 11, None), false),
            (field(Fact::Release, 10, None), true),
            (field(enable(), 11, Some("a")), false),
            (field(enable(), 11, Some("b")), true),
        ] {
            let holds = Hold::standing(&[hold.clone(), later.clone()], Seconds(20));
            assert_eq!(!holds.is_empty(), stands, "{later:?}");
        }
    }
}
