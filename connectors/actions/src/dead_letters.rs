//! Writing and reading the topic `dead-letters`.

use std::collections::BTreeMap;

use rescind_journal::{Draft, Error, Journal, Placement, Scan};
use rescind_schemas::{DeadLetter, DeadLetterEntry, Digest, Millis, Topic, V1};

/// The letters that are neither sent again nor discarded, the oldest first.
pub async fn open_letters(journal: &Journal) -> Result<Vec<DeadLetter>, Error> {
    let mut open = BTreeMap::new();
    let mut scan = Scan::topics(journal, &[Topic::DeadLetters], None).await?;
    while let Some(entries) = next_entries(&mut scan).await? {
        for entry in entries {
            if let DeadLetterEntry::Dead(letter) = entry {
                open.insert(letter.id, *letter);
            } else if let DeadLetterEntry::Settled { id, .. } = entry {
                open.remove(&id);
            }
        }
    }
    let mut letters: Vec<_> = open.into_values().collect();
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
