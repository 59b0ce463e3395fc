//! Spares a check the parsing of a long record that has not changed since the last one.
//!
//! The record is still read from the server every time. Only the same text gives the same result,
//! so nothing here can be stale.

use std::sync::Arc;

use quick_cache::{Weighter, sync::Cache};
use rescind_schemas::{Key, Record};

use super::format::parse_record;
use crate::Error;

/// A shorter one is parsed about as quickly as it is looked up.
const LONG: usize = 4 << 10;
/// Of text. The parsed records take room besides.
const CAPACITY: u64 = 16 << 20;

pub(super) struct LongRecords(Cache<Key, Arc<Parsed>, ByLength>);

struct Parsed {
    text: String,
    record: Record,
}

#[derive(Clone)]
struct ByLength;

impl LongRecords {
    pub fn new() -> Self {
        // Few expected entries give few shards, each with room for a record of megabytes.
        Self(Cache::with_weighter(64, CAPACITY, ByLength))
    }

    pub fn parse(&self, key: &Key, text: &str) -> Result<Record, Error> {
        if text.len() < LONG {
            return parse_record(key, text);
        }
        if let Some(known) = self.0.get(key).filter(|known| known.text == text) {
            return Ok(known.record.clone());
        }
        let record = parse_record(key, text)?;
        let parsed = Parsed {
            text: text.into(),
            record: record.clone(),
        };
        self.0.insert(*key, Arc::new(parsed));
        Ok(record)
    }
}

impl Weighter<Key, Arc<Parsed>> for ByLength {
    fn weight(&self, _: &Key, parsed: &Arc<Parsed>) -> u64 {
        parsed.text.len() as u64
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::Seconds;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_long_record_is_read_anew_as_soon_as_it_changes() {
        let records = LongRecords::new();
        let key = Key::of(&[]);
        for at in [10, 10, 11] {
            let field =
                |level: i32| json!([{"assurance": {"level": level.to_string()}}, at, null, 0]);
            let text = json!([1, 0, Vec::from_iter((0..200).map(field))]).to_string();
            assert!(text.len() > LONG);
            let record = records.parse(&key, &text).unwrap();
            assert_eq!(
                (record.fields().len(), record.fields()[0].at),
                (200, Seconds(at))
            );
        }
    }
}
