//! How far back retention has left a topic whole.

use rescind_schemas::{Import, Millis, Topic};

use crate::{Error, Journal};

/// What retention has done to one topic.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trimmed {
    /// How many entries it has taken.
    pub taken: i64,
    /// It has surely left all that was appended since, or zero if it has taken nothing. Partitions
    /// are trimmed one by one, so in a quiet one this is later than need be.
    pub whole_since: Millis,
    /// The time of the oldest entry that it has left, if it has taken any.
    pub oldest: Option<Millis>,
}

impl Trimmed {
    /// `import` adds what had been taken from an imported journal before its export.
    pub async fn read(
        journal: &Journal,
        topic: Topic,
        import: Option<Import>,
        now: Millis,
    ) -> Result<Self, Error> {
        let starts = journal.starts(&[topic]).await?;
        let mut trimmed = Self {
            taken: starts.values().sum(),
            ..Self::default()
        };
        if trimmed.taken > 0 {
            let firsts = journal.entries_at(starts.clone()).await?;
            trimmed.oldest = firsts.iter().map(|first| first.time).min();
            for (lane, start) in &starts {
                if *start > 0 {
                    let first = firsts.iter().find(|first| first.lane == *lane);
                    let whole_since = first.map_or(now, |first| first.time);
                    trimmed.whole_since = trimmed.whole_since.max(whole_since);
                }
            }
        }
        let before_import = import.and_then(|import| match topic {
            Topic::Received => Some(import.messages_since),
            Topic::Outcomes => Some(import.outcomes_since),
            _ => None,
        });
        if let Some(since) = before_import.filter(|since| *since > Millis(0)) {
            trimmed.whole_since = trimmed.whole_since.max(since);
            trimmed.oldest = trimmed.oldest.max(Some(since));
        }
        Ok(trimmed)
    }
}
