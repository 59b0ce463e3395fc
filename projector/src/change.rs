//! Commands as a blocklist takes them. Parsing and hashing need no order, so a large batch is shared among cores.

use rescind_journal::{Entry, Failure};
use rescind_schemas::{Command, Key, Millis, Record};

/// About half a millisecond's work, so that a gate on the same threads is not held up.
const ENTRIES_PER_TASK: usize = 256;

/// One command: the record to merge, and the key to merge it into.
pub(crate) struct Change {
    pub key: Key,
    pub record: Record,
    pub arrived_at: Millis,
}

/// `None` for a *tick*, an empty entry that only dates its partition.
type Parsed = Result<Option<Change>, rescind_journal::Unreadable>;

/// One for each entry, in their order.
pub(crate) async fn changes(entries: &[Entry]) -> Result<Vec<Parsed>, Failure> {
    if entries.len() <= ENTRIES_PER_TASK {
        return Ok(entries.iter().map(parse).collect());
    }
    let spawn = |chunk: Vec<Entry>| {
        tokio::spawn(async move { chunk.iter().map(parse).collect::<Vec<_>>() })
    };
    let tasks: Vec<_> = entries
        .chunks(ENTRIES_PER_TASK)
        .map(Vec::from)
        .map(spawn)
        .collect();
    let mut changes = Vec::with_capacity(entries.len());
    for task in tasks {
        changes.extend(task.await?);
    }
    Ok(changes)
}

fn parse(entry: &Entry) -> Parsed {
    if entry.value.is_empty() {
        return Ok(None);
    }
    // Not `Command::record`, which copies the fields.
    let Command {
        anchor,
        epoch,
        fields,
        arrived_at,
        ..
    } = entry.parse()?;
    Ok(Some(Change {
        key: anchor.key(),
        record: Record::new(epoch.unwrap_or_default(), fields),
        arrived_at,
    }))
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Anchor, Digest, Issuer, Kind, Topic, V1};

    use super::*;

    #[tokio::test]
    async fn each_entry_of_a_large_batch_keeps_its_place() {
        let command = |number| Command {
            v: V1,
            message: Digest::of(&[]),
            arrived_at: Millis(number),
            anchor: Anchor::new(&Issuer::new("iss"), Kind::User, "jane"),
            fields: Vec::new(),
            epoch: None,
            undoes: None,
        };
        let entry = |offset: i64| {
            let value = match offset {
                300 => Vec::new(),
                600 => b"\xff".into(),
                _ => serde_json::to_vec(&command(offset)).unwrap(),
            };
            Entry {
                lane: Topic::Commands.lane(0),
                offset,
                time: Millis(0),
                value: value.into(),
                trace: None,
            }
        };
        let entries: Vec<_> = (0..1000).map(entry).collect();
        let changes = changes(&entries).await.unwrap();
        assert_eq!(changes.len(), 1000);
        for (offset, change) in (0..).zip(changes) {
            let expected = match offset {
                300 => Ok(None),
                600 => Err("offset 600 of commands/0 is unreadable at column 1".into()),
                _ => Ok(Some(offset)),
            };
            assert_eq!(
                change
                    .map(|change| change.map(|change| change.arrived_at.0))
                    .map_err(|error| error.to_string()),
                expected
            );
        }
    }
}
