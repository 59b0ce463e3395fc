//! What a blocklist keeps for one anchor, and the merge that makes order and repeats irrelevant.

use std::{collections::BTreeMap, ops::Deref, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Key, Kind, Risk, Seconds, Source, V1};

/// A set of fields, none of which makes another redundant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(from = "StoredRecord", into = "StoredRecord")]
pub struct Record {
    epoch: Seconds,
    fields: Fields,
}

/// Every check gets its own copy of a record. A long one is shared, so that the copy costs nothing.
/// Which variant it is follows from its length.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Fields {
    Few(Vec<Field>),
    Many(Arc<[Field]>),
}

/// One fact about an anchor, with the time of its event.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Field {
    pub fact: Fact,
    #[serde(default, skip_serializing_if = "Only::is_empty")]
    pub only: Only,
    pub at: Seconds,
    /// The last second in which it counts. Holds, and what lifts them, have none.
    pub until: Option<Seconds>,
    /// When its message arrived. An undo voids by this, so that it cannot void an event that is delivered late.
    pub arrived: Seconds,
}

/// Narrows a field to tokens that, for each kind, carry one of the keys. `null` admits a token that carries none.
pub type Only = BTreeMap<Kind, Vec<Option<Key>>>;

/// A hold and its release are two facts, compared when they are read, so that neither overwrites the other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    /// Refuses tokens of logins at or before the event.
    End,
    /// Refuses tokens issued at or before the event, as outdated.
    Expire,
    /// Refuses tokens issued at or before the event, as belonging to a revoked grant if the field
    /// is narrowed by application, and otherwise to an ended session.
    Cut,
    /// Refuses every token of this token id, session or grant.
    Deny,
    Purge {
        source: Source,
    },
    Disable {
        source: Source,
    },
    Enable {
        source: Source,
    },
    /// Holds until a `changed` of that credential type, or of any if it names none.
    Compromise {
        source: Source,
        credential: Option<String>,
    },
    Changed {
        credential: Option<String>,
    },
    /// Lifts its source's earlier holds: the identifier is someone else's now.
    Recycle {
        source: Source,
    },
    /// An operator lifts every source's earlier holds and risk.
    Release,
    /// `device` is the device's key where the anchor is its user.
    Compliance {
        source: Source,
        device: Option<Key>,
        compliant: bool,
    },
    Assurance {
        level: String,
    },
    Risk {
        source: Source,
        level: Risk,
    },
    /// Tokens issued at or before the event keep only these values of the claim.
    Claim {
        name: String,
        values: Vec<String>,
    },
}

impl Record {
    pub fn new(epoch: Seconds, mut fields: Vec<Field>) -> Self {
        fields.retain(|field| field.arrived >= epoch);
        if fields.len() < 2 {
            return Self {
                epoch,
                fields: fields.into(),
            };
        }
        // Descending, so that whatever covers a field comes before it.
        fields.sort_by(|a, b| {
            (b.slot(), b.at, b.end(), b.arrived).cmp(&(a.slot(), a.at, a.end(), a.arrived))
        });
        let mut kept: Vec<Field> = Vec::with_capacity(fields.len());
        let mut frontier = Frontier::default();
        for field in fields {
            match kept.last().filter(|last| last.slot() == field.slot()) {
                None => frontier = Frontier::default(),
                Some(last) => {
                    frontier.add(last);
                    if frontier.covers(&field) {
                        continue;
                    }
                }
            }
            kept.push(field);
        }
        Self {
            epoch,
            fields: kept.into(),
        }
    }

    /// Commutative, associative and idempotent.
    #[must_use]
    pub fn merge(self, other: &Self) -> Self {
        let mut fields = self.fields.into_vec();
        fields.extend_from_slice(&other.fields);
        Self::new(self.epoch.max(other.epoch), fields)
    }

    /// Drops what has expired. Readers ignore such fields anyway, so this only frees memory.
    #[must_use]
    pub fn pruned(self, now: Seconds) -> Self {
        if self.fields.iter().all(|field| field.is_live(now)) {
            return self;
        }
        let mut fields = self.fields.into_vec();
        fields.retain(|field| field.is_live(now));
        Self {
            epoch: self.epoch,
            fields: fields.into(),
        }
    }

    pub fn epoch(&self) -> Seconds {
        self.epoch
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// Whether a store can drop it.
    pub fn is_empty(&self) -> bool {
        self.fields.is_empty() && self.epoch == Seconds(0)
    }

    /// The last second in which any of it counts, if there is one.
    pub fn until(&self) -> Option<Seconds> {
        let last = self.fields.iter().map(Field::end).max().unwrap_or_default();
        (self.epoch == Seconds(0) && last != FOREVER).then_some(last)
    }
}

impl Fields {
    const MAX_FEW: usize = 32;

    fn into_vec(self) -> Vec<Field> {
        match self {
            Self::Few(fields) => fields,
            Self::Many(fields) => fields.to_vec(),
        }
    }
}

impl From<Vec<Field>> for Fields {
    fn from(fields: Vec<Field>) -> Self {
        if fields.len() <= Self::MAX_FEW {
            Self::Few(fields)
        } else {
            Self::Many(fields.into())
        }
    }
}

impl Default for Fields {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

impl Deref for Fields {
    type Target = [Field];

    fn deref(&self) -> &[Field] {
        match self {
            Self::Few(fields) => fields,
            Self::Many(fields) => fields,
        }
    }
}

/// For the fields of one slot: from how long they last, to the latest arrival among those that last
/// at least that long. It spares comparing every pair, of which one busy user can have millions.
#[derive(Default)]
struct Frontier(BTreeMap<Seconds, Seconds>);

impl Frontier {
    /// Whether some field lasts as long as this one, and arrived no earlier.
    fn covers(&self, field: &Field) -> bool {
        self.0
            .range(field.end()..)
            .next()
            .is_some_and(|(_, arrived)| *arrived >= field.arrived)
    }

    fn add(&mut self, field: &Field) {
        if self.covers(field) {
            return;
        }
        while let Some((&end, &arrived)) = self.0.range(..=field.end()).next_back()
            && arrived <= field.arrived
        {
            self.0.remove(&end);
        }
        self.0.insert(field.end(), field.arrived);
    }
}

const FOREVER: Seconds = Seconds(i64::MAX);

/// Okta's word for every type of credential.
pub const ALL_FACTORS: &str = "ALL_FACTORS";

impl Field {
    /// Whether it lifts a hold on the same anchor: as an operator or as the hold's own source, and strictly later.
    pub fn lifts(&self, hold: &Self) -> bool {
        let is_entitled = match (&hold.fact, &self.fact) {
            (_, Fact::Release) => true,
            (Fact::Disable { source }, Fact::Enable { source: ours })
            | (
                Fact::Purge { source }
                | Fact::Disable { source }
                | Fact::Compromise { source, .. }
                | Fact::Compliance { source, .. }
                | Fact::Risk { source, .. },
                Fact::Recycle { source: ours },
            ) => source == ours,
            _ => false,
        };
        is_entitled && self.at > hold.at
    }

    /// Whether it is the change that a compromise waits for. It wins a tie, since resets are often automatic.
    pub fn resets(&self, compromise: &Self) -> bool {
        let (
            Fact::Compromise {
                credential: wanted, ..
            },
            Fact::Changed {
                credential: changed,
            },
        ) = (&compromise.fact, &self.fact)
        else {
            return false;
        };
        let (wanted, changed) = (wanted.as_deref(), changed.as_deref());
        let fits = matches!(wanted, None | Some(ALL_FACTORS))
            || changed == wanted
            || changed == Some(ALL_FACTORS);
        fits && self.at >= compromise.at
    }

    pub fn is_live(&self, now: Seconds) -> bool {
        now <= self.end()
    }

    fn end(&self) -> Seconds {
        self.until.unwrap_or(FOREVER)
    }

    fn slot(&self) -> (&Fact, &Only) {
        (&self.fact, &self.only)
    }
}

/// `[version, epoch, fields]`. Arrays keep a plain revocation within one 48-byte allocation of Redis.
#[derive(Serialize, Deserialize, JsonSchema)]
struct StoredRecord(V1, Seconds, Vec<StoredField>);

/// `[fact, at, until, delay, only]`, where the message arrived `delay` seconds after `at`, and `only` is optional.
#[derive(Serialize, Deserialize, JsonSchema)]
struct StoredField(
    Fact,
    Seconds,
    Option<Seconds>,
    i64,
    #[serde(default, skip_serializing_if = "Only::is_empty")] Only,
);

impl From<Record> for StoredRecord {
    fn from(Record { epoch, fields }: Record) -> Self {
        let stored = |f: Field| {
            StoredField(
                f.fact,
                f.at,
                f.until,
                f.arrived.0.wrapping_sub(f.at.0),
                f.only,
            )
        };
        Self(
            V1,
            epoch,
            fields.into_vec().into_iter().map(stored).collect(),
        )
    }
}

impl From<StoredRecord> for Record {
    fn from(StoredRecord(V1, epoch, fields): StoredRecord) -> Self {
        let field = |StoredField(fact, at, until, delay, only)| Field {
            fact,
            only,
            at,
            until,
            arrived: Seconds(at.0.wrapping_add(delay)),
        };
        Self::new(epoch, fields.into_iter().map(field).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn field(fact: Fact, at: i64, until: Option<i64>, arrived: i64) -> Field {
        Field {
            fact,
            only: Only::new(),
            at: Seconds(at),
            until: until.map(Seconds),
            arrived: Seconds(arrived),
        }
    }

    fn records() -> impl Strategy<Value = Record> {
        let facts = prop::sample::select(vec![
            Fact::End,
            Fact::Disable {
                source: Source::Client("a".into()),
            },
        ]);
        let fields = (facts, 0..4_i64, prop::option::of(4..7_i64), 0..4_i64)
            .prop_map(|(a, b, c, d)| field(a, b, c, d));
        (0..3_i64, prop::collection::vec(fields, 0..5))
            .prop_map(|(epoch, fields)| Record::new(Seconds(epoch), fields))
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn merge_is_commutative_associative_and_idempotent(a in records(), b in records(), c in records()) {
            prop_assert_eq!(a.clone().merge(&b), b.clone().merge(&a));
            prop_assert_eq!(a.clone().merge(&b).merge(&c), a.clone().merge(&b.merge(&c)));
            prop_assert_eq!(a.clone().merge(&a), a);
        }

        #[test]
        fn a_merge_keeps_just_the_fields_that_no_other_covers(a in records(), b in records()) {
            let merged = a.clone().merge(&b);
            let all = || a.fields().iter().chain(b.fields());
            for field in all().filter(|field| field.arrived >= merged.epoch()) {
                let is_covered = all().any(|other| {
                    other != field
                        && other.slot() == field.slot()
                        && other.at >= field.at
                        && other.end() >= field.end()
                        && other.arrived >= field.arrived
                });
                prop_assert_eq!(merged.fields().contains(field), !is_covered);
            }
        }

        #[test]
        fn a_record_survives_its_stored_form(record in records()) {
            prop_assert_eq!(serde_json::from_str::<Record>(&serde_json::to_string(&record)?)?, record);
        }
    }

    #[test]
    fn an_undo_spares_an_older_event_that_arrived_after_the_mistake() {
        let (mistake, late) = (
            field(Fact::End, 100, None, 100),
            field(Fact::End, 50, None, 200),
        );
        let undone = Record::new(Seconds(0), vec![mistake, late.clone()])
            .merge(&Record::new(Seconds(101), vec![]));
        assert_eq!(undone.fields(), [late]);
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let record = Record::new(
            Seconds(0),
            vec![field(
                Fact::End,
                1_797_822_000,
                Some(1_800_514_860),
                1_797_822_002,
            )],
        );
        assert_eq!(
            serde_json::to_string(&record).unwrap(),
            r#"[1,0,[["end",1797822000,1800514860,2]]]"#
        );
        assert!(serde_json::from_str::<Record>("[2,0,[]]").is_err());
    }
}
