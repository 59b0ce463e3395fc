//! Whether the commands that retention has taken still mattered.
//!
//! What is gone cannot be read, but it is older than what is left. The processor appends a *tick*,
//! an empty entry, to each partition every hour, so even a quiet one has something left to go by.

use std::time::Duration;

use rescind_journal::{Error, Journal, Positions, Scan};
use rescind_schemas::{LEEWAY, Lane, Millis, Topic};

/// Whether all that is gone from before `start` in `lane` has expired. No command matters for longer than `horizon`.
pub(crate) async fn took_only_expired(
    journal: &Journal,
    lane: Lane,
    start: i64,
    horizon: Duration,
    now: Millis,
) -> Result<bool, Error> {
    if lane.topic != Topic::Commands {
        return Ok(false);
    }
    // An event may be dated ahead of its arrival.
    let relevant_since = now - horizon - LEEWAY * 2;
    let first_relevant = journal.positions_at(&[lane.topic], relevant_since).await?;
    if first_relevant
        .get(&lane)
        .is_some_and(|first| *first > start)
    {
        return Ok(true);
    }

    // No older tick is left, as after a long stop. All is well if nothing was processed in the time that is missing.
    let oldest_left = oldest(journal, lane, start).await?.unwrap_or(now);
    let outcomes = [Topic::Outcomes];
    let starts = journal.starts(&outcomes).await?;
    let since = journal.positions_at(&outcomes, relevant_since).await?;
    let is_whole = |positions: &Positions| {
        starts
            .iter()
            .all(|(lane, start)| *start == 0 || positions.get(lane) > Some(start))
    };
    Ok(is_whole(&since) && since == journal.positions_at(&outcomes, oldest_left).await?)
}

async fn oldest(journal: &Journal, lane: Lane, start: i64) -> Result<Option<Millis>, Error> {
    let ends = journal.ends(&[lane.topic]).await?;
    let mut scan = Scan::between(journal, [(lane, start)].into(), ends).await?;
    while let Some(entries) = scan.next().await? {
        if let Some(first) = entries.first() {
            return Ok(Some(first.time));
        }
    }
    Ok(None)
}
