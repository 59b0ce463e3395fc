//! The deliveries that a filter admits, in the order of their arrival.

use rescind_processor::{UsedBearers, process};
use rescind_schemas::{Cause, Outcome};
use rescind_trust::Parties;

use crate::{
    Entry, Error, Filter, History,
    ledger::{Cursor, Ledger},
    undos::Undos,
};

/// The selected deliveries, sorted in a temporary file, to be read a page at a time.
pub struct Timeline {
    ledger: Ledger,
    undos: Undos,
    filter: Filter,
    cursor: Cursor,
}

impl History<'_> {
    /// Reads the deliveries that `filter` admits.
    /// `parties` only serves to read the messages that the processor has not reached.
    pub async fn timeline(&self, filter: Filter, parties: &Parties) -> Result<Timeline, Error> {
        let processed = self.processed().await?;
        let keep = |outcome: Outcome| filter.concerns(&outcome).then_some(outcome);
        let (ledger, undos) = self.outcomes(filter.window.start(), keep).await?;
        self.messages_from(processed, |message| {
            let forecast = process(&message, parties, &mut UsedBearers::default());
            if filter.concerns(&forecast) {
                ledger.add(&forecast, None)?;
            }
            Ok(())
        })
        .await?;
        let cursor = filter.window.since.map_or(Cursor::START, Cursor::before);
        Ok(Timeline {
            ledger,
            undos,
            filter,
            cursor,
        })
    }
}

impl Timeline {
    /// Some more entries; none at the end.
    pub fn page(&mut self) -> Result<Vec<Entry>, Error> {
        let mut entries = Vec::new();
        while entries.is_empty() && !self.is_past_the_window() {
            let deliveries = self.ledger.page(&mut self.cursor)?;
            if deliveries.is_empty() {
                break;
            }
            for delivery in deliveries {
                let repeat = self.ledger.is_repeat(&delivery.outcome)?;
                let entry = Entry::new(delivery);
                let undone_by = self.undos.of(entry.id, entry.time.seconds());
                if self.filter.window.contains(entry.time)
                    && self
                        .filter
                        .admits(entry.outcome, entry.cause.map(Cause::name))
                {
                    entries.push(Entry {
                        repeat,
                        undone_by,
                        ..entry
                    });
                }
            }
        }
        Ok(entries)
    }

    fn is_past_the_window(&self) -> bool {
        let until = self.filter.window.until;
        until.is_some_and(|until| self.cursor.logged_at > until)
    }
}
