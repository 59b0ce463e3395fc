//! Writing and reading the topic `dead-letters`.

use std::collections::BTreeMap;

use rescind_journal::{Draft, Error, Journal, Placement, Positions, Scan};
use rescind_schemas::{DeadLetter, DeadLetterEntry, Digest, Millis, Topic, V1};

/// The letters that are neither sent again nor discarded, as far as the topic has been read.
#[derive(Default)]
pub(crate) struct OpenLetters {
    by_id: BTreeMap<Digest, DeadLetter>,
    read_to: Positions,
}

impl OpenLetters {
    /// Reads what has been appended since the last call, and takes in the letters that are `wanted`.
    pub async fn catch_up(
        &mut self,
        journal: &Journal,
        wanted: impl Fn(&DeadLetter) -> bool,
    ) -> Result<(), Error> {
        let ends = journal.ends(&[Topic::DeadLetters]).await?;
        let mut from = journal.starts(&[Topic::DeadLetters]).await?;
        for (lane, start) in &mut from {
            *start = (*start).max(self.read_to.get(lane).copied().unwrap_or_default());
        }
        let mut scan = Scan::between(journal, from, ends.clone()).await?;
        while let Some(entries) = next_entries(&mut scan).await? {
            for entry in entries {
                match entry {
                    DeadLetterEntry::Dead(letter) if wanted(&letter) => {
                        self.by_id.insert(letter.id, *letter);
                    }
                    DeadLetterEntry::Settled { id, .. } => {
                        self.by_id.remove(&id);
                    }
                    _ => {}
                }
            }
        }
        self.read_to = ends;
        Ok(())
    }

    pub fn contains(&self, id: Digest) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn latest(&self) -> Option<&DeadLetter> {
        self.by_id.values().max_by_key(|letter| letter.failed_at)
    }
}

/// The letters that are neither sent again nor discarded, the oldest first.
pub async fn open_letters(journal: &Journal) -> Result<Vec<DeadLetter>, Error> {
    let mut open = OpenLetters::default();
    open.catch_up(journal, |_| true).await?;
    let mut letters = Vec::from_iter(open.by_id.into_values());
    letters.sort_by_key(|letter| letter.failed_at);
    Ok(letters)
}

/// Closes a letter, which was `delivered` after all, or else is discarded.
pub async fn settle(journal: &Journal, id: Digest, delivered: bool) -> Result<(), Error> {
    append(
        journal,
        DeadLetterEntry::Settled {
            v: V1,
            id,
            delivered,
        },
    )
    .await
}

/// A letter that the topic refuses for its size must not block its partition for ever.
pub(crate) async fn post(journal: &Journal, mut letter: DeadLetter) -> Result<(), Error> {
    let whole = append(journal, DeadLetterEntry::Dead(letter.clone().into())).await;
    if !matches!(whole, Err(Error::TooLarge)) {
        return whole;
    }
    letter.notice = None;
    append(journal, DeadLetterEntry::Dead(letter.into())).await
}

/// When the action first ran. If it never has, that is `now` from here on.
pub(crate) async fn started(journal: &Journal, name: &str, now: Millis) -> Result<Millis, Error> {
    let mut starts = Vec::new();
    let mut scan = Scan::topics(journal, &[Topic::DeadLetters], None).await?;
    while let Some(entries) = next_entries(&mut scan).await? {
        for entry in entries {
            if let DeadLetterEntry::Started { action, since, .. } = entry
                && action == name
            {
                starts.push(since);
            }
        }
    }
    if let Some(first) = starts.into_iter().min() {
        return Ok(first);
    }
    let start = DeadLetterEntry::Started {
        v: V1,
        action: name.into(),
        since: now,
    };
    append(journal, start).await?;
    tracing::info!(action = name, since = %now, "the action is new");
    Ok(now)
}

/// One partition, so that a letter and its settling are read in order.
async fn append(journal: &Journal, entry: DeadLetterEntry) -> Result<(), Error> {
    let draft = Draft::new(Topic::DeadLetters, Placement::Partition(0), &entry);
    journal.append(vec![draft]).await?;
    Ok(())
}

async fn next_entries(scan: &mut Scan) -> Result<Option<Vec<DeadLetterEntry>>, Error> {
    let Some(entries) = scan.next().await? else {
        return Ok(None);
    };
    let mut parsed = Vec::new();
    for entry in entries.iter().filter(|entry| !entry.value.is_empty()) {
        match entry.parse() {
            Ok(entry) => parsed.push(entry),
            Err(why) => tracing::warn!(%why, "passing over a record"),
        }
    }
    Ok(Some(parsed))
}
