//! Writing and reading the topic `dead-letters`.

use std::collections::BTreeMap;

use rescind_journal::{Draft, Error, Journal, Route, Scan};
use rescind_schemas::{DeadLetter, DeadLetterEntry, Digest, Millis, Topic, V1};

/// The letters that are neither sent again nor discarded, the oldest first.
pub async fn open_letters(journal: &Journal) -> Result<Vec<DeadLetter>, Error> {
    let mut open = BTreeMap::new();
    read(journal, |entry| match entry {
        DeadLetterEntry::Dead(letter) => drop(open.insert(letter.id, *letter)),
        DeadLetterEntry::Settled { id, .. } => drop(open.remove(&id)),
        DeadLetterEntry::Started { .. } => {}
    })
    .await?;
    let mut letters: Vec<_> = open.into_values().collect();
    letters.sort_by_key(|letter| letter.failed_at);
    Ok(letters)
}

pub async fn settle(journal: &Journal, id: Digest, delivered: bool) -> Result<(), Error> {
    append(
        journal,
        &DeadLetterEntry::Settled {
            v: V1,
            id,
            delivered,
        },
    )
    .await
}

/// A letter that the topic refuses for its size must not block its partition for ever.
pub(super) async fn post(journal: &Journal, letter: DeadLetter) -> Result<(), Error> {
    match append(journal, &DeadLetterEntry::Dead(letter.clone().into())).await {
        Err(Error::TooLarge) => {
            append(
                journal,
                &DeadLetterEntry::Dead(
                    DeadLetter {
                        notice: None,
                        ..letter
                    }
                    .into(),
                ),
            )
            .await
        }
        result => result,
    }
}

/// When the action first ran. If it never has, that is `now` from here on.
pub(super) async fn started(journal: &Journal, name: &str, now: Millis) -> Result<Millis, Error> {
    let mut times = Vec::new();
    read(journal, |entry| match entry {
        DeadLetterEntry::Started { action, since, .. } if action == name => times.push(since),
        _ => {}
    })
    .await?;
    if let Some(first) = times.into_iter().min() {
        return Ok(first);
    }
    append(
        journal,
        &DeadLetterEntry::Started {
            v: V1,
            action: name.into(),
            since: now,
        },
    )
    .await?;
    tracing::info!(action = name, since = %now, "the action is new");
    Ok(now)
}

/// One partition, so that a letter and its settling are read in order.
async fn append(journal: &Journal, entry: &DeadLetterEntry) -> Result<(), Error> {
    journal
        .append(vec![Draft::new(
            Topic::DeadLetters,
            Route::Partition(0),
            entry,
        )])
        .await
        .map(drop)
}

async fn read(journal: &Journal, mut each: impl FnMut(DeadLetterEntry)) -> Result<(), Error> {
    let mut scan = Scan::topics(journal, &[Topic::DeadLetters], None).await?;
    while let Some(entries) = scan.next().await? {
        for entry in entries.iter().filter(|entry| !entry.value.is_empty()) {
            entry.parse().map_or_else(
                |why| tracing::warn!(why, "passing over a record"),
                &mut each,
            );
        }
    }
    Ok(())
}
