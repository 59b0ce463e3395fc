//! One call of `write.lua`, which says what its keys and arguments mean.

use redis::{Cmd, cmd};
use rescind_journal::Positions;
use rescind_schemas::{Record, Seconds};

use super::state::PlainKey;

/// In place of the value that a key must still have.
const ANY_VALUE: &str = "*";

pub(super) struct Script {
    keys: Vec<String>,
    arguments: Vec<String>,
}

impl Script {
    /// It does nothing unless the hash `offsets_key` has at least `written`, and moves it to `reached`.
    pub fn new(offsets_key: &str, written: &Positions, reached: &Positions) -> Self {
        let mut arguments = vec![written.len().to_string()];
        for (lane, from) in written {
            let to = reached.get(lane).unwrap_or(from);
            arguments.extend([lane.to_string(), from.to_string(), to.to_string()]);
        }
        Self {
            keys: vec![offsets_key.into()],
            arguments,
        }
    }

    /// It does nothing unless `key` still holds `read`.
    pub fn replace_record(
        &mut self,
        key: &str,
        read: Option<String>,
        record: &Record,
    ) -> serde_json::Result<()> {
        let mut text = String::new();
        if !record.is_empty() {
            text = serde_json::to_string(record)?;
        }
        self.set(key.into(), read.unwrap_or_default(), text, record.until());
        Ok(())
    }

    pub fn set_plain_key(&mut self, key: PlainKey) {
        match key.presence {
            Some(presence) => self.set(
                key.name,
                ANY_VALUE.into(),
                presence.since.0.to_string(),
                presence.until,
            ),
            None => self.set(key.name, ANY_VALUE.into(), String::new(), None),
        }
    }

    pub fn command(self) -> Cmd {
        cmd("EVAL")
            .arg(include_str!("write.lua"))
            .arg(self.keys.len())
            .arg(self.keys)
            .arg(self.arguments)
            .take()
    }

    fn set(&mut self, key: String, expected: String, value: String, until: Option<Seconds>) {
        let expires_at = until.map_or(0, |last| last.0.saturating_add(1));
        self.keys.push(key);
        self.arguments
            .extend([expected, value, expires_at.to_string()]);
    }
}
