//! The journal as something to read from end to end.

use rescind_journal::{Entry, Journal, PROCESSOR_GROUP, Positions, Scan};
use rescind_schemas::{Millis, Outcome, Received, Topic};

use crate::{
    Error,
    ledger::{Ledger, origin_of},
    undos::Undos,
};

/// Every question about the past starts here. Only [`History::resend`] can write.
pub struct History<'a> {
    pub(crate) journal: &'a Journal,
    progress: &'a dyn Fn(u64, u64),
}

impl<'a> History<'a> {
    /// `progress` is told how many entries of how many are read, in each pass.
    pub fn new(journal: &'a Journal, progress: &'a dyn Fn(u64, u64)) -> Self {
        Self { journal, progress }
    }

    /// How many messages the processor has yet to reach.
    pub async fn unprocessed(&self) -> Result<u64, Error> {
        let ends = self.journal.ends(&[Topic::Received]).await?;
        Ok(self.journal.lag(PROCESSOR_GROUP, &ends).await?)
    }

    /// From `since`, or from the start, to where `topics` end now.
    pub(crate) async fn read(
        &self,
        topics: &[Topic],
        since: Option<Millis>,
        mut each: impl FnMut(&Entry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let scan = Scan::topics(self.journal, topics, since).await?;
        self.drain(scan, async |entry| each(entry)).await
    }

    /// Reads a scan to its end, and shows the progress.
    pub(crate) async fn drain(
        &self,
        mut scan: Scan,
        mut each: impl AsyncFnMut(&Entry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let total = scan.remaining();
        while let Some(entries) = scan.next().await? {
            for entry in &entries {
                each(entry).await?;
            }
            (self.progress)(total - scan.remaining(), total);
        }
        Ok(())
    }

    /// Files the outcomes that `keep` passes on, and notes every undo.
    pub(crate) async fn outcomes(
        &self,
        since: Option<Millis>,
        mut keep: impl FnMut(Outcome) -> Option<Outcome>,
    ) -> Result<(Ledger, Undos), Error> {
        let (ledger, mut undos) = (Ledger::new()?, Undos::default());
        self.read(&[Topic::Outcomes], since, |entry| {
            let Ok(outcome) = entry.parse() else {
                return Ok(());
            };
            undos.note(&outcome);
            let written = origin_of(&outcome, entry);
            if let Some(kept) = keep(outcome) {
                ledger.add(&kept, Some(written))?;
            }
            Ok(())
        })
        .await?;
        Ok((ledger, undos))
    }

    /// Where the processor stands. Whatever lies before has its outcome in the log.
    pub(crate) async fn processed(&self) -> Result<Positions, Error> {
        let mut positions = self.journal.starts(&[Topic::Received]).await?;
        let lanes: Vec<_> = positions.keys().copied().collect();
        for (lane, next) in self.journal.committed(PROCESSOR_GROUP, &lanes).await? {
            positions
                .entry(lane)
                .and_modify(|start| *start = next.max(*start));
        }
        Ok(positions)
    }

    /// Those that can be read, up to the end of `received`.
    pub(crate) async fn messages_from(
        &self,
        from: Positions,
        mut each: impl FnMut(Received) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let ends = self.journal.ends(&[Topic::Received]).await?;
        let scan = Scan::between(self.journal, from, ends).await?;
        self.drain(scan, async |entry| entry.parse().map_or(Ok(()), &mut each))
            .await
    }
}
