//! What a blocklist keeps for one anchor, and the merge that makes order and repeats irrelevant.
//!
//! An *anchor* is one identifier at one issuer, such as the user Jane. Commands about her reach a
//! blocklist from several partitions and writers, in any order, and again after every crash or
//! replay. If the last write won, an old command could overwrite a newer revocation. So each command
//! is a small record, and writing it means merging it into the record that is there.
//!
//! The invariant: **a record depends only on which commands were merged into it**, not on their
//! order, nor on how often each came. Time only takes away what has expired.
//!
//! # The words
//!
//! A *field* is one fact, such as "her logins are ended", with three times: `at`, when the event
//! happened; `until`, the last second in which the field counts, if it ever ends; and `arrived`,
//! when its message reached Rescind. Its *slot* is what it says apart from the times: the fact, and
//! the tokens that it is narrowed to.
//!
//! The *epoch* of a record is the arrival time from which fields count. A field that arrived before
//! it is *void*. It is zero until an operator undoes a message. An undo cannot just delete the
//! mistaken field, which a replay would bring back. It raises the epoch past that field's arrival,
//! and restates the other fields that this voids as having arrived at the new epoch. The processor
//! finds those in the journal, after waiting for every message that arrived before the epoch.
//!
//! One field *covers* another if they have the same slot, and none of its three times is earlier.
//! The covered field adds nothing: the other one reaches as far (`at`), for as long (`until`), and
//! survives every undo that the covered one would (`arrived`).
//!
//! # The merge
//!
//! Take the higher epoch and the fields of both records. Drop those that are void, and those that
//! another covers. For example, three events end Jane's logins, and the last is delivered late:
//!
//! | Field | `at` | `until` | `arrived` |
//! |-------|------|---------|-----------|
//! | a     | 100  | 700     | 101       |
//! | b     | 200  | 800     | 201       |
//! | c     | 150  | 750     | 300       |
//!
//! In any order they merge to {b, c}. Both cover a, but b does not cover c, which arrived later.
//!
//! Now b turns out to be a mistake. Its undo has epoch 202, and restates a as having arrived at 202.
//! That voids b, and c covers the restated a, which leaves {c}: this is why c was kept. If the
//! command for b is replayed afterwards, it is void and changes nothing. Without c, the restated a
//! would be left, so the undo of b would not bring back the logins that a had ended.
//!
//! # Why order and repeats do not matter
//!
//! A maximum of epochs and a union of fields are commutative (order does not matter), associative
//! (nor does grouping) and idempotent (nor does a repeat). Dropping fields along the way keeps all
//! three, because a field that is dropped early would have been dropped in the end:
//!
//! - A void field stays void, since the epoch only rises.
//! - A covered field stays covered or becomes void. Whatever covers its cover covers it too, and an
//!   epoch that voids its cover voids it too, since it arrived no later.
//!
//! What is left is sorted, so the same commands give equal records. The property tests below check
//! the three laws.
//!
//! # Why pruning is safe
//!
//! Pruning drops the fields whose `until` has passed. Readers ignore those already. Whatever such a
//! field covered has expired too, so nothing is missed that it stood for. If a replay brings it
//! back, it is still expired, and cannot cover a field that is not. The epoch is never pruned, so
//! what was undone stays undone. All this takes a clock that is not ahead of the readers'.

use std::{collections::BTreeMap, ops::Deref, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Fact, Field, Only, Seconds, V1};

/// What a blocklist keeps for one anchor: an epoch, and a set of fields. No field arrived before
/// the epoch, and none covers another: has the same fact and narrowing, with no earlier `at`,
/// `until` or `arrived`.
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

impl Record {
    /// Keeps those of `fields` that `epoch` does not void, and that no other covers.
    pub fn new(epoch: Seconds, mut fields: Vec<Field>) -> Self {
        fields.retain(|field| field.arrived >= epoch);
        if fields.len() < 2 {
            return Self {
                epoch,
                fields: fields.into(),
            };
        }
        // Descending, so that whatever covers a field comes before it, in the same run of one slot.
        fields.sort_by(|a, b| {
            (b.slot(), b.at, b.end(), b.arrived).cmp(&(a.slot(), a.at, a.end(), a.arrived))
        });
        let mut kept: Vec<Field> = Vec::with_capacity(fields.len());
        let mut frontier = Frontier::default();
        for field in fields {
            match kept.last() {
                // Added only now, so that a slot with one field allocates nothing.
                Some(previous) if previous.slot() == field.slot() => frontier.add(previous),
                _ => frontier = Frontier::default(),
            }
            if !frontier.covers(&field) {
                kept.push(field);
            }
        }
        Self {
            epoch,
            fields: kept.into(),
        }
    }

    /// The higher epoch, and the fields of both that are neither void nor covered.
    ///
    /// It is commutative, associative and idempotent, so commands may be merged in any order and
    /// any number of times.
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

    /// Fields that arrived before this time are void. Zero unless something was undone.
    pub fn epoch(&self) -> Seconds {
        self.epoch
    }

    /// In a fixed order. Some may have expired: see [`Field::is_live`].
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// Whether a store can drop it.
    pub fn is_empty(&self) -> bool {
        self.fields.is_empty() && self.epoch == Seconds(0)
    }

    /// The last second in which any of it counts. `None` if it must be kept for ever.
    pub fn until(&self) -> Option<Seconds> {
        let last = self.fields.iter().map(Field::end).max().unwrap_or_default();
        // An epoch must outlast every replay of what it voids.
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

/// Tells whether a field is covered without comparing every pair, of which one busy user can have
/// millions.
///
/// It is given the fields of one slot by descending `at`, so only the other two times are left to
/// compare. It maps a field's end to its arrival, and keeps no entry that another beats in both.
/// Arrivals therefore fall as ends rise, and of the entries that last long enough, the first has
/// the latest arrival.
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

impl Field {
    /// Whether it still counts at `now`.
    pub fn is_live(&self, now: Seconds) -> bool {
        now <= self.end()
    }

    /// `until`, in a form that compares: a field without one ends last.
    fn end(&self) -> Seconds {
        self.until.unwrap_or(FOREVER)
    }

    /// What it says apart from its times. Only fields of one slot can cover each other.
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
        let stored = |field: Field| {
            let delay = field.arrived.0.wrapping_sub(field.at.0);
            StoredField(field.fact, field.at, field.until, delay, field.only)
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
    use crate::Source;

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
            .prop_map(|(fact, at, until, arrived)| field(fact, at, until, arrived));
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
    fn the_example_in_the_modules_documentation() {
        let a = field(Fact::End, 100, Some(700), 101);
        let b = field(Fact::End, 200, Some(800), 201);
        let c = field(Fact::End, 150, Some(750), 300);
        let merged = Record::new(Seconds(0), vec![a, b.clone(), c.clone()]);
        assert_eq!(merged.fields(), [b.clone(), c.clone()]);

        let restated_a = field(Fact::End, 100, Some(700), 202);
        let undone = merged.merge(&Record::new(Seconds(202), vec![restated_a]));
        assert_eq!(undone.fields(), [c]);

        let replayed_b = Record::new(Seconds(0), vec![b]);
        assert_eq!(undone.clone().merge(&replayed_b), undone);
    }

    #[test]
    fn an_undo_spares_an_older_event_that_arrived_after_the_mistake() {
        let mistake = field(Fact::End, 100, None, 100);
        let late = field(Fact::End, 50, None, 200);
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
