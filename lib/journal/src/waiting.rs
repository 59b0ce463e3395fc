//! Reading the topic `waiting` into a [`Backlog`], and writing to it.
//!
//! A message that the processor cannot handle yet must not hold up those behind it, and must not be
//! forgotten either. So it is *parked*: written to `waiting`, after which the processor's offset
//! moves on. A later entry *settles* it, once it has been handled or given up. To *fold* an entry
//! is to apply it to the backlog, which is the list of what is not yet settled.
//!
//! The invariant: after [`WaitingRoom::catch_up`], the backlog has everything in the topic that was
//! parked before the call and is not settled.
//!
//! It holds because all entries are in one partition, so a settling is read after what it settles;
//! because an entry that only a later release can read counts as waiting, not as junk; and because
//! the backlog is made anew if the topic has shrunk, or the last attempt to catch up did not finish.

use rescind_schemas::{Backlog, Lane, Parking, Topic, V1};

use crate::{Draft, Entry, Error, Journal, Placement, Scan, Unreadable};

/// Only this partition is used, so that an entry and its settling are read in order.
pub const WAITING: Lane = Topic::Waiting.lane(0);

/// What waits, as far as the topic has been read.
#[derive(Default)]
pub struct WaitingRoom {
    /// What the entries so far add up to.
    pub backlog: Backlog,
    /// How far `backlog` is folded, once any of it is.
    folded_to: Option<i64>,
}

impl WaitingRoom {
    /// All that the topic has now.
    pub async fn read(journal: &Journal) -> Result<Self, Error> {
        let mut room = Self::default();
        room.catch_up(journal).await?;
        Ok(room)
    }

    /// Folds what has been added. A topic that has shrunk is folded anew.
    pub async fn catch_up(&mut self, journal: &Journal) -> Result<(), Error> {
        let ends = journal.ends(&[Topic::Waiting]).await?;
        let end = ends.get(&WAITING).copied().unwrap_or(0);
        // Taken, so that after a failure half way the next call starts afresh.
        let from = match self.folded_to.take() {
            Some(folded_to) if folded_to <= end => [(WAITING, folded_to)].into(),
            _ => {
                self.backlog = Backlog::default();
                journal.starts(&[Topic::Waiting]).await?
            }
        };
        let mut scan = Scan::between(journal, from, [(WAITING, end)].into()).await?;
        while let Some(entries) = scan.next().await? {
            for entry in &entries {
                // The retrier reports junk.
                let _ = self.fold(entry);
            }
        }
        self.folded_to = Some(end);
        Ok(())
    }

    /// Applies one entry to the backlog. An error means junk, which changes nothing.
    pub fn fold(&mut self, entry: &Entry) -> Result<(), Unreadable> {
        match entry.parse() {
            Ok(parking) => self.backlog.fold(entry.offset, parking),
            Err(_) if entry.is_of_a_later_release() => self.backlog.fold_unknown(entry.offset),
            Err(why) => return Err(why),
        }
        Ok(())
    }

    /// The offset that the last catching up reached, or zero if it did not finish.
    pub fn folded_to(&self) -> i64 {
        self.folded_to.unwrap_or(0)
    }
}

impl Draft {
    /// `parking` as an entry of [`WAITING`].
    pub fn waiting(parking: &Parking) -> Self {
        Self::new(
            Topic::Waiting,
            Placement::Partition(WAITING.partition),
            parking,
        )
    }

    /// The entry which says that the one at `offset` waits no longer.
    pub fn settled(offset: i64) -> Self {
        Self::waiting(&Parking::Settled { v: V1, offset })
    }
}
