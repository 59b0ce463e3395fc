//! The records whose keys share their first byte.

use std::{mem, num::NonZeroU32};

use rescind_schemas::{Fact, Field, Key, Only, Record, Seconds};

use super::table::Table;

/// A key is in at most one of the two.
#[derive(Default)]
pub(super) struct Stripe {
    plain: Table<Plain>,
    others: Table<Record>,
}

impl Stripe {
    pub fn get(&self, key: &Key) -> Option<Record> {
        match self.plain.get(key) {
            Some(plain) => Some(plain.record()),
            None => self.others.get(key).cloned(),
        }
    }

    pub fn merge(&mut self, key: Key, record: Record, now: Seconds) {
        let held = match self.plain.remove(&key) {
            Some(plain) => Some(plain.record()),
            None => self.others.remove(&key),
        };
        let merged = match held {
            Some(held) => held.merge(&record),
            None => record,
        };
        let merged = merged.pruned(now);
        match Plain::of(&merged) {
            Some(plain) => self.plain.insert(key, plain),
            None if merged.is_empty() => {}
            // A copy has no room to spare.
            None => self.others.insert(key, merged.clone()),
        }
    }

    pub fn prune(&mut self, now: Seconds) {
        self.plain
            .retain(|plain| plain.until().is_none_or(|until| now <= until));
        self.others.retain(|record| {
            *record = mem::take(record).pruned(now);
            !record.is_empty()
        });
    }

    pub fn all(&self) -> Vec<(Key, Record)> {
        let plain = self.plain.iter().map(|(key, plain)| (*key, plain.record()));
        plain.chain(self.others.iter().cloned()).collect()
    }
}

/// Nearly every record is one field that needs no more than this.
struct Plain {
    /// Never zero, so that an empty slot needs no room of its own.
    at: NonZeroU32,
    until: Option<NonZeroU32>,
    /// Four times the seconds from `at` to the arrival, plus an index into `PLAIN_FACTS`.
    delay_and_fact: i32,
}

static PLAIN_FACTS: [Fact; 4] = [Fact::End, Fact::Deny, Fact::Expire, Fact::Cut];
const _: () = assert!(size_of::<Option<(Key, Plain)>>() == 28);

impl Plain {
    /// `None` if the record does not fit the compact form exactly.
    fn of(record: &Record) -> Option<Self> {
        let ([field], Seconds(0)) = (record.fields(), record.epoch()) else {
            return None;
        };
        if !field.only.is_empty() {
            return None;
        }
        let fact = PLAIN_FACTS.iter().position(|fact| *fact == field.fact)?;
        let short = |time: Seconds| NonZeroU32::new(time.0.try_into().ok()?);
        let until = match field.until {
            Some(until) => Some(short(until)?),
            None => None,
        };
        let delay = i32::try_from(field.arrived.0.checked_sub(field.at.0)?).ok()?;
        Some(Self {
            at: short(field.at)?,
            until,
            delay_and_fact: delay.checked_mul(4)? + fact as i32,
        })
    }

    fn record(&self) -> Record {
        let at = i64::from(self.at.get());
        let field = Field {
            fact: PLAIN_FACTS[self.delay_and_fact.rem_euclid(4) as usize].clone(),
            only: Only::new(),
            at: Seconds(at),
            until: self.until(),
            arrived: Seconds(at + i64::from(self.delay_and_fact.div_euclid(4))),
        };
        Record::new(Seconds(0), vec![field])
    }

    fn until(&self) -> Option<Seconds> {
        self.until.map(|until| Seconds(until.get().into()))
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::Digest;

    use super::*;

    #[test]
    fn every_time_is_kept_exactly_whether_or_not_it_fits_the_compact_form() {
        let key = Digest::of(&[]);
        let times = [
            -1,
            0,
            1,
            (1 << 29) - 1,
            1 << 29,
            (1 << 29) + 1,
            (1 << 32) - 1,
            1 << 32,
            i64::MAX,
        ]
        .map(Seconds);
        for (at, arrived) in times
            .into_iter()
            .flat_map(|at| times[1..].iter().map(move |arrived| (at, *arrived)))
        {
            for (fact, until) in PLAIN_FACTS
                .iter()
                .cycle()
                .zip(times.map(Some).into_iter().chain([None]))
            {
                let field = Field {
                    fact: fact.clone(),
                    only: Only::new(),
                    at,
                    until,
                    arrived,
                };
                let record = Record::new(Seconds(0), vec![field]);
                let mut stripe = Stripe::default();
                stripe.merge(key, record.clone(), Seconds(-1));
                assert_eq!(stripe.get(&key), Some(record));
            }
        }
    }
}
