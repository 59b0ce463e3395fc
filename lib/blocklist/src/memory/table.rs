//! A hash table in one allocation that grows to be three quarters full, where a general one would
//! be half empty.
//!
//! Keys are hashes already, so a key's *home*, the slot where it would best lie, is its value
//! scaled to the table. Each lies in the first free slot from its home on, and all lie in the order
//! of their keys, so a search ends within a few neighbours, and resizing is one pass.

use rescind_schemas::Key;

/// For keys that share their first byte.
pub(super) struct Table<T> {
    slots: Vec<Option<(Key, T)>>,
    /// How many of the slots can be a key's home. Those past them take the overflow.
    homes: usize,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            slots: Vec::new(),
            homes: 0,
            len: 0,
        }
    }
}

impl<T> Table<T> {
    pub fn get(&self, key: &Key) -> Option<&T> {
        let (found, value) = self.slots.get(self.place_of(key))?.as_ref()?;
        (found == key).then_some(value)
    }

    /// `key` must be new.
    pub fn insert(&mut self, key: Key, value: T) {
        self.len += 1;
        if self.len > self.homes / 8 * 7 {
            self.resize();
        }
        let at = self.place_of(&key);
        let taken = self.slots[at..].iter().take_while(|slot| slot.is_some());
        let free = at + taken.count();
        self.put(free, key, value);
        self.slots[at..=free].rotate_right(1);
    }

    pub fn remove(&mut self, key: &Key) -> Option<T> {
        let at = self.place_of(key);
        let (_, value) = self.slots.get_mut(at)?.take_if(|(found, _)| found == key)?;
        let displaced = (at + 1..)
            .take_while(|next| self.is_displaced(*next))
            .count();
        self.slots[at..=at + displaced].rotate_left(1);
        self.len -= 1;
        Some(value)
    }

    /// Gives back the room of what it drops.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut dropped = 0;
        for slot in &mut self.slots {
            if slot.take_if(|(_, value)| !keep(value)).is_some() {
                dropped += 1;
            }
        }
        self.len -= dropped;
        if dropped > 0 || self.len < self.homes / 2 {
            self.resize();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Key, T)> {
        self.slots.iter().flatten()
    }

    fn resize(&mut self) {
        self.homes = (self.len * 4 / 3).next_multiple_of(8);
        let mut slots = Vec::with_capacity(self.homes + self.overflow());
        slots.resize_with(self.homes, || None);
        let old = std::mem::replace(&mut self.slots, slots);
        let mut free = 0;
        for (key, value) in old.into_iter().flatten() {
            free = free.max(self.home(&key));
            self.put(free, key, value);
            free += 1;
        }
    }

    /// `at` is free, or just past the end.
    fn put(&mut self, at: usize, key: Key, value: T) {
        match self.slots.get_mut(at) {
            Some(slot) => *slot = Some((key, value)),
            None => {
                // Left to itself, it would double.
                if self.slots.len() == self.slots.capacity() {
                    self.slots.reserve_exact(self.overflow());
                }
                self.slots.push(Some((key, value)));
            }
        }
    }

    /// Whether the slot holds a key that lies past its home.
    fn is_displaced(&self, at: usize) -> bool {
        matches!(self.slots.get(at), Some(Some((key, _))) if self.home(key) < at)
    }

    fn overflow(&self) -> usize {
        self.homes.min(32)
    }

    /// Where `key` is, or would go.
    fn place_of(&self, key: &Key) -> usize {
        let home = self.home(key);
        let smaller = self.slots[home..]
            .iter()
            .take_while(|slot| slot.as_ref().is_some_and(|(other, _)| other < key));
        home + smaller.count()
    }

    fn home(&self, key: &Key) -> usize {
        let [_, a, b, c, d, ..] = key.0;
        ((u64::from(u32::from_be_bytes([a, b, c, d])) * self.homes as u64) >> 32) as usize
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::{prelude::*, test_runner::RngSeed};
    use rescind_schemas::Digest;

    use super::*;

    /// Few homes, the last among them, so that runs meet and spill over the end.
    fn crowded(number: u8) -> Key {
        let mut key = Digest::of(&[&[number]]);
        key.0[0] = 0;
        key.0[1] = [0, 100, 250, 255][usize::from(number % 4)];
        key
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_behaves_as_a_map(steps in prop::collection::vec((0..40_u8, 0..120_u8), 0..300)) {
            let mut table = Table::default();
            let mut map = BTreeMap::new();
            for (action, number) in steps {
                let key = crowded(number);
                prop_assert_eq!(table.remove(&key), map.remove(&key));
                match action {
                    0 => {
                        table.retain(|value| *value > number);
                        map.retain(|_, value| *value > number);
                    }
                    1..10 => {}
                    _ => {
                        table.insert(key, number);
                        map.insert(key, number);
                    }
                }
                prop_assert!(map.iter().all(|(key, value)| table.get(key) == Some(value)));
                prop_assert!(table.iter().copied().eq(map.clone()));
            }
        }
    }

    #[test]
    fn it_stays_full_as_it_grows_and_shrinks() {
        let mut table = Table::default();
        let is_full = |table: &Table<u32>| table.slots.capacity() <= table.len * 4 / 3 + 72;
        for number in 0..5000_u32 {
            let mut key = Digest::of(&[&number.to_le_bytes()]);
            key.0[0] = 0;
            table.insert(key, number);
            assert!(is_full(&table));
        }
        table.retain(|number| *number < 500);
        assert!(table.len == 500 && is_full(&table));
        table.retain(|_| false);
        assert_eq!(table.slots.capacity(), 0);
    }
}
