//! The records whose keys share their first two bytes.

use std::{mem, num::NonZeroU32};

use rescind_schemas::{Digest, Fact, Field, Key, Only, Record, Seconds};

/// A key without the two bytes that chose its bucket.
type Rest = [u8; 12];

/// A key is in at most one of the two.
#[derive(Default)]
pub(super) struct Bucket {
    plain: Sorted<Plain>,
    others: Sorted<Record>,
}

impl Bucket {
    pub fn get(&self, key: &Key) -> Option<Record> {
        let [_, _, rest @ ..] = &key.0;
        self.plain.get(rest).map(Plain::record).or_else(|| self.others.get(rest).cloned())
    }

    pub fn merge(&mut self, key: &Key, record: Record, now: Seconds) {
        let [_, _, rest @ ..] = key.0;
        let held = self.plain.remove(&rest).map(|plain| plain.record()).or_else(|| self.others.remove(&rest));
        let merged = match held {
            Some(held) => held.merge(&record),
            None => record,
        };
        let merged = merged.pruned(now);
        match Plain::of(&merged) {
            Some(plain) => self.plain.insert(rest, plain),
            None if merged.is_empty() => {}
            None => self.others.insert(rest, merged),
        }
    }

    pub fn prune(&mut self, now: Seconds) {
        self.plain.retain(|plain| plain.until().is_none_or(|until| now <= until));
        self.others.retain(|record| {
            *record = mem::take(record).pruned(now);
            !record.is_empty()
        });
    }

    pub fn all(&self, start: [u8; 2]) -> impl Iterator<Item = (Key, Record)> {
        let key = move |rest: &Rest| Digest(std::array::from_fn(|at| if at < 2 { start[at] } else { rest[at - 2] }));
        let plain = self.plain.0.iter().map(move |(rest, plain)| (key(rest), plain.record()));
        plain.chain(self.others.0.iter().map(move |(rest, record)| (key(rest), record.clone())))
    }
}

/// Nearly every record is one field that needs no more than this.
struct Plain {
    at: u32,
    until: Option<NonZeroU32>,
    /// Four times the seconds from `at` to the arrival, plus an index into `PLAIN_FACTS`.
    delay_and_fact: i32,
}

static PLAIN_FACTS: [Fact; 4] = [Fact::End, Fact::Deny, Fact::Expire, Fact::Cut];
const _: () = assert!(size_of::<(Rest, Plain)>() == 24);

impl Plain {
    fn of(record: &Record) -> Option<Self> {
        let ([field], Seconds(0)) = (record.fields(), record.epoch()) else { return None };
        let (fact, _) = (0..).zip(&PLAIN_FACTS).find(|(_, fact)| **fact == field.fact && field.only.is_empty())?;
        let until = match field.until {
            Some(until) => Some(NonZeroU32::new(until.0.try_into().ok()?)?),
            None => None,
        };
        let delay = i32::try_from(field.arrived.0.checked_sub(field.at.0)?).ok()?;
        Some(Self { at: field.at.0.try_into().ok()?, until, delay_and_fact: delay.checked_mul(4)? + fact })
    }

    fn record(&self) -> Record {
        let field = Field {
            fact: PLAIN_FACTS[self.delay_and_fact.rem_euclid(4) as usize].clone(),
            only: Only::new(),
            at: Seconds(self.at.into()),
            until: self.until(),
            arrived: Seconds(i64::from(self.at) + i64::from(self.delay_and_fact.div_euclid(4))),
        };
        Record::new(Seconds(0), vec![field])
    }

    fn until(&self) -> Option<Seconds> {
        self.until.map(|until| Seconds(until.get().into()))
    }
}

/// A small map with little room to spare.
struct Sorted<T>(Vec<(Rest, T)>);

impl<T> Default for Sorted<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Sorted<T> {
    fn get(&self, rest: &Rest) -> Option<&T> {
        self.find(rest).map(|at| &self.0[at].1)
    }

    fn remove(&mut self, rest: &Rest) -> Option<T> {
        self.find(rest).map(|at| self.0.remove(at).1)
    }

    fn insert(&mut self, rest: Rest, value: T) {
        if self.0.len() == self.0.capacity() {
            self.0.reserve_exact(self.room());
        }
        self.0.insert(self.place_of(&rest), (rest, value));
    }

    fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        self.0.retain_mut(|(_, value)| keep(value));
        if self.0.is_empty() || self.0.capacity() > self.0.len() + 2 * self.room() {
            // Into a new allocation: asked to shrink one, an allocator may keep it whole.
            let mut smaller = Vec::with_capacity(self.0.len());
            smaller.append(&mut self.0);
            self.0 = smaller;
        }
    }

    fn room(&self) -> usize {
        self.0.len() / 8 + 1
    }

    fn find(&self, rest: &Rest) -> Option<usize> {
        let at = self.place_of(rest);
        (self.0.get(at)?.0 == *rest).then_some(at)
    }

    /// Keys are hashes, so a key's value tells its place to within a few neighbours. That touches fewer cache lines
    /// than a binary search, and about as few in a full bucket as in a sparse one.
    fn place_of(&self, rest: &Rest) -> usize {
        let mut at = (self.0.len() * usize::from(rest[0])) >> 8;
        while at > 0 && self.0[at - 1].0 >= *rest {
            at -= 1;
        }
        while at < self.0.len() && self.0[at].0 < *rest {
            at += 1;
        }
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: i64) -> Key {
        let mut key = Digest::of(&[&number.to_le_bytes()]);
        key.0[..2].fill(0);
        key
    }

    fn ended(at: i64, until: Option<i64>) -> Record {
        let (at, until) = (Seconds(at), until.map(Seconds));
        Record::new(Seconds(0), vec![Field { fact: Fact::End, only: Only::new(), at, until, arrived: Seconds(7) }])
    }

    #[test]
    fn every_time_is_kept_exactly_whether_or_not_it_fits_the_compact_form() {
        let times = [-1, 0, 1, (1 << 29) - 1, 1 << 29, (1 << 29) + 1, (1 << 32) - 1, 1 << 32, i64::MAX].map(Seconds);
        for (at, arrived) in times.into_iter().flat_map(|at| times[1..].iter().map(move |arrived| (at, *arrived))) {
            for (fact, until) in PLAIN_FACTS.iter().cycle().zip(times.map(Some).into_iter().chain([None])) {
                let field = Field { fact: fact.clone(), only: Only::new(), at, until, arrived };
                let (record, mut bucket) = (Record::new(Seconds(0), vec![field]), Bucket::default());
                bucket.merge(&key(0), record.clone(), Seconds(-1));
                assert_eq!(bucket.get(&key(0)), Some(record));
            }
        }
    }

    #[test]
    fn a_full_bucket_finds_every_key_and_gives_its_memory_back() {
        let mut bucket = Bucket::default();
        (1..=400).for_each(|n| bucket.merge(&key(n), ended(n, Some(n)), Seconds(0)));
        assert!(bucket.plain.0.capacity() <= 451);

        bucket.prune(Seconds(301));
        assert!((1..=500).all(|n| bucket.get(&key(n)) == (301..=400).contains(&n).then(|| ended(n, Some(n)))));
        assert_eq!(bucket.plain.0.capacity(), 100);
    }
}
