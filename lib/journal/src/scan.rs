//! Reading a stretch of the log once.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Millis, Topic};

use crate::{Entry, Error, Journal, Log, Positions, Reader};

const PATIENCE: Duration = Duration::from_secs(30);

/// The entries between two sets of positions, a bounded batch at a time.
pub struct Scan {
    reader: Option<Box<dyn Reader>>,
    next: Positions,
    ends: Positions,
}

impl Scan {
    /// From `since`, or from the start, to where `topics` end now.
    pub async fn topics(
        journal: &Journal,
        topics: &[Topic],
        since: Option<Millis>,
    ) -> Result<Self, Error> {
        let from = match since {
            Some(time) => journal.positions_at(topics, time).await?,
            None => journal.starts(topics).await?,
        };
        Self::between(journal, from, journal.ends(topics).await?).await
    }

    /// Reads only the lanes that both name.
    pub async fn between(
        journal: &Journal,
        mut from: Positions,
        ends: Positions,
    ) -> Result<Self, Error> {
        from.retain(|lane, next| ends.get(lane).is_some_and(|end| *next < *end));
        let reader = if from.is_empty() {
            None
        } else {
            Some(journal.read(from.clone()).await?)
        };
        Ok(Self {
            reader,
            next: from,
            ends,
        })
    }

    /// How many offsets are still to come.
    pub fn remaining(&self) -> u64 {
        self.next
            .iter()
            .map(|(lane, next)| (self.ends[lane] - next).max(0).unsigned_abs())
            .sum()
    }

    /// `None` at the end. Each lane's entries come in order, but the lanes in none.
    pub async fn next(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        if self.remaining() == 0 {
            return Ok(None);
        }
        let Some(reader) = &mut self.reader else {
            return Ok(None);
        };
        let Ok(batch) = tokio::time::timeout(PATIENCE, reader.next()).await else {
            return Err(Error::Unavailable("it stopped sending entries".into()));
        };
        let mut batch = batch?;
        batch.entries.retain(|entry| {
            self.ends
                .get(&entry.lane)
                .is_some_and(|end| entry.offset < *end)
        });
        self.next.extend(batch.reached);
        Ok(Some(batch.entries))
    }
}

impl dyn Log {
    /// The entry at each of the positions that has one.
    pub async fn entries_at(
        self: &Arc<Self>,
        mut positions: Positions,
    ) -> Result<Vec<Entry>, Error> {
        if positions.is_empty() {
            return Ok(Vec::new());
        }
        let mut topics = Vec::from_iter(positions.keys().map(|lane| lane.topic));
        topics.dedup();
        let starts = self.starts(&topics).await?;
        let mut ends = self.ends(&topics).await?;
        positions.retain(|lane, offset| starts.get(lane).is_some_and(|start| start <= offset));
        for (lane, end) in &mut ends {
            *end = positions
                .get(lane)
                .map_or(0, |offset| (offset + 1).min(*end));
        }
        let mut scan = Scan::between(self, positions, ends).await?;
        let mut all = Vec::new();
        while let Some(entries) = scan.next().await? {
            all.extend(entries);
        }
        Ok(all)
    }
}
