//! Records and checkpoints as the JSON text that a server holds.

use rescind_schemas::{Checkpoint, Key, Record};

use crate::Error;

pub(super) fn parse_record(key: &Key, text: &str) -> Result<Record, Error> {
    serde_json::from_str(text).map_err(|_| Error::Unreadable(key.to_string()))
}

/// A shard that has none is incomplete.
pub(crate) fn parse_checkpoint(shard: usize, text: Option<&str>) -> Result<Checkpoint, Error> {
    let Some(text) = text else {
        return Ok(Checkpoint::default());
    };
    serde_json::from_str(text).map_err(|_| unreadable_checkpoint(shard))
}

pub(crate) fn unreadable_checkpoint(shard: usize) -> Error {
    Error::Unreadable(format!("for the checkpoint of shard {shard}"))
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("stored types have only text as keys")
}

/// An empty record is stored as no entry.
pub(super) fn stored(record: &Record) -> Option<String> {
    (!record.is_empty()).then(|| to_json(record))
}
