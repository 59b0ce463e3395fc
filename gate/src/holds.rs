//! Which holds stand against one identifier, with no token at hand.
//!
//! A hold is a state, such as a disabled account, that refuses new tokens as well as old ones. It
//! stands until its source or an operator's release lifts it.

use std::collections::BTreeMap;

use rescind_blocklist::Watch;
use rescind_schemas::{Fact, Field, Kind, Millis, Only, Risk, Seconds, Source};
use rescind_trust::TokenIssuer;
use serde::{Deserialize, Serialize};

use crate::latest::{Entry, Latest, Principal, source_of};

/// A state that counts against an identifier until it is lifted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Hold {
    /// Which state it is.
    pub hold: HoldKind,
    /// Who put it there.
    pub source: Source,
    /// The time of its event, not of its arrival.
    pub since: Seconds,
}

/// The states that a release lifts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldKind {
    /// The account has been deleted.
    Purged,
    /// The account is switched off, and its source may enable it again.
    Disabled,
    /// A credential is compromised. Changing it ends the hold.
    ResetRequired,
    /// A device is out of compliance, which only routes with `compliant_device` mind.
    NotCompliant,
    /// The risk is above low, which only routes with `max_risk` mind.
    AtRisk,
}

/// Why the blocklist cannot say which holds stand.
#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    /// Its store has failed, or has a record that cannot be parsed.
    #[error(transparent)]
    Unreadable(#[from] rescind_blocklist::Error),
    /// It may lack a hold, or the release of one.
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
                if !is_over {
                    holds.extend(Self::of(entry.field));
                }
            }
        }
        holds.sort();
        holds.dedup();
        holds
    }

    /// What stands against an identifier in a blocklist, under any of its spellings.
    pub(crate) async fn look_up(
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

    /// For people to read; JSON has other names.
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
