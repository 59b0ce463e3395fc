//! Merging a record into a value that others may change at the same time.

use rescind_schemas::{Key, Record, Seconds};

use super::{
    format::{parse_record, stored},
    server::Swap,
};
use crate::Error;

/// Each conflict is another writer's success, so this many in a row mean that something is wrong.
pub(crate) const MAX_CONFLICTS: usize = 100;

pub(crate) fn contended() -> Error {
    Error::Unavailable(format!(
        "an entry changed under {MAX_CONFLICTS} attempts to write it"
    ))
}

/// A record on its way in, and the swap to try next.
pub(crate) struct Write<'a> {
    pub swap: Swap,
    key: &'a Key,
    record: &'a Record,
    now: Seconds,
    conflicts: usize,
}

impl<'a> Write<'a> {
    /// Expects no entry, which is the common case and saves a read.
    pub fn new((key, record): &'a (Key, Record), now: Seconds) -> Self {
        let swap = Swap {
            name: key.to_string(),
            expected: None,
            value: stored(&record.clone().pruned(now)),
        };
        Self {
            swap,
            key,
            record,
            now,
            conflicts: 0,
        }
    }

    /// What is left to do now that the entry turned out to be `found`. `None` if nothing is.
    ///
    /// An unreadable entry is passed over. Its readers get an error anyway, and waiting for it
    /// would stop every other revocation.
    pub fn after(mut self, found: Option<String>) -> Result<Option<Self>, Error> {
        let Ok(held) = parse(self.key, found.as_deref()) else {
            tracing::error!(key = %self.key, "an unreadable blocklist entry was not updated; its shard needs a rebuild");
            return Ok(None);
        };
        self.conflicts += 1;
        if self.conflicts > MAX_CONFLICTS {
            return Err(contended());
        }
        self.swap.value = stored(&held.merge(self.record).pruned(self.now));
        self.swap.expected = found;
        Ok((self.swap.value != self.swap.expected).then_some(self))
    }
}

/// Whether `found` lacks nothing that a write of `record` could give it.
pub(crate) fn covers(found: Option<&str>, key: &Key, record: &Record, now: Seconds) -> bool {
    let Ok(held) = parse(key, found) else {
        return true;
    };
    held.clone().merge(record).pruned(now) == held.pruned(now)
}

fn parse(key: &Key, found: Option<&str>) -> Result<Record, Error> {
    found.map_or(Ok(Record::default()), |text| parse_record(key, text))
}
