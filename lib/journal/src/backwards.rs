//! Looking for the latest entries of some kind, without reading more than it takes to find them.

use rescind_schemas::Topic;

use crate::{Entry, Error, Journal, Positions, Scan};

const FIRST_STRETCH: i64 = 1000;
const GROWTH: i64 = 8;

/// Reads a topic in stretches, from its end towards its start. Each is longer than the one before.
pub struct Backwards {
    journal: Journal,
    starts: Positions,
    /// From here on, each lane has been read.
    read_from: Positions,
    /// How many entries of each lane the next stretch has.
    length: i64,
}

impl Backwards {
    /// From where `topic` ends now.
    pub async fn new(journal: &Journal, topic: Topic) -> Result<Self, Error> {
        Ok(Self {
            journal: journal.clone(),
            read_from: journal.ends(&[topic]).await?,
            starts: journal.starts(&[topic]).await?,
            length: FIRST_STRETCH,
        })
    }

    /// Whether nothing is left to read.
    pub fn is_at_the_start(&self) -> bool {
        let mut lanes = self.starts.iter();
        lanes.all(|(lane, start)| self.read_from.get(lane) <= Some(start))
    }

    /// Hands each entry of the next stretch to `each`, in no order of time.
    pub async fn read_stretch(&mut self, mut each: impl FnMut(&Entry)) -> Result<(), Error> {
        let mut from = self.read_from.clone();
        for (lane, offset) in &mut from {
            let start = self.starts.get(lane).copied().unwrap_or(*offset);
            *offset = offset.saturating_sub(self.length).max(start);
        }
        let mut scan = Scan::between(&self.journal, from.clone(), self.read_from.clone()).await?;
        while let Some(entries) = scan.next().await? {
            for entry in &entries {
                each(entry);
            }
        }
        self.read_from = from;
        self.length = self.length.saturating_mul(GROWTH);
        Ok(())
    }
}
