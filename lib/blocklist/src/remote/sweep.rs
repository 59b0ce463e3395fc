//! A walk through all shards that drops what has expired: slow while it finds little, and faster
//! while it finds much.
//!
//! Projectors write while the walk goes on, and a sweep does not move the checkpoint. If it removed
//! a record to which a revocation had just been added, no reader could tell.
//!
//! **Invariant: a sweep takes nothing from a record but fields that have expired.** It holds
//! because each change is a compare-and-set against the very text that was judged: an entry that
//! has been written since stays as it is until the next walk. A record that cannot be read is left
//! alone, and so is every other entry, unless the server knows it for the leftover of a writer that
//! died.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Digest, Seconds};
use tokio::time::Instant;

use super::{
    format::{parse_record, stored},
    server::{Server, Swap},
};
use crate::Error;

const MIN_PAGES: usize = 4;
const MAX_PAGES: usize = 256;
const MAX_TIME: Duration = Duration::from_millis(250);
/// The walk speeds up while more than one entry in this many has expired.
const TOLERATED_ONE_IN: usize = 10;

pub(super) struct Sweeper<S: Server> {
    server: Arc<S>,
    /// Counts on past the number of shards.
    shard: usize,
    cursor: Option<S::Cursor>,
    /// How many pages the next sweep may read.
    pages: usize,
}

impl<S: Server> Sweeper<S> {
    /// Starts anywhere, so that several processes share the work and restarts neglect no shard.
    pub fn new(server: Arc<S>) -> Self {
        let [high, low, ..] = Digest::random().0;
        Self {
            server,
            shard: u16::from_be_bytes([high, low]).into(),
            cursor: None,
            pages: MIN_PAGES,
        }
    }

    pub async fn sweep(&mut self, now: Seconds) -> Result<(), Error> {
        let shards = self.server.shards().await?;
        let started = Instant::now();
        let mut seen = 0;
        let mut expired = 0;
        for _ in 0..self.pages {
            let shard = self.shard % shards;
            // Moves on first, so that a shard that fails does not keep the others waiting.
            self.shard = shard + 1;
            let page = self.server.page(shard, self.cursor.take()).await?;
            seen += page.entries.len();
            let swaps: Vec<_> = page
                .entries
                .into_iter()
                .filter_map(|(name, text)| Self::pruning(name, text, now))
                .collect();
            expired += swaps.len();
            if !swaps.is_empty() {
                self.server.swap(shard, &swaps).await?;
            }
            if page.next.is_some() {
                self.shard = shard;
                self.cursor = page.next;
            }
            if started.elapsed() > MAX_TIME {
                break;
            }
        }
        let pages = if expired * TOLERATED_ONE_IN > seen {
            self.pages * 2
        } else {
            self.pages / 2
        };
        self.pages = pages.clamp(MIN_PAGES, MAX_PAGES);
        Ok(())
    }

    /// The swap that drops what has expired of an entry. `None` if the entry stays as it is.
    fn pruning(name: String, text: String, now: Seconds) -> Option<Swap> {
        let value = match name.parse() {
            Ok(key) => {
                let record = parse_record(&key, &text).ok()?;
                if record.fields().iter().all(|field| field.is_live(now)) {
                    return None;
                }
                stored(&record.pruned(now))
            }
            Err(_) if S::is_abandoned(&name, now) => None,
            Err(_) => return None,
        };
        Some(Swap {
            name,
            expected: Some(text),
            value,
        })
    }
}
