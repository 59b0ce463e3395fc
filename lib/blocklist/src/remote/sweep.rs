//! A walk round all shards that drops what has expired: slow while it finds little, and faster while it finds much.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Digest, Seconds};
use tokio::time::Instant;

use super::{Server, Swap, parse_record, write::stored};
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
        let (shards, started) = (self.server.shards().await?, Instant::now());
        let (mut seen, mut expired) = (0, 0);
        for _ in 0..self.pages {
            let shard = self.shard % shards;
            // Moves on first, so that a shard that fails does not keep the others waiting.
            self.shard = shard + 1;
            let page = self.server.page(shard, self.cursor.take()).await?;
            seen += page.entries.len();
            let swaps: Vec<_> = page
                .entries
                .into_iter()
                .filter_map(|entry| Self::pruning(entry, now))
                .collect();
            expired += swaps.len();
            if !swaps.is_empty() {
                self.server.swap(shard, &swaps).await?;
            }
            if page.next.is_some() {
                (self.shard, self.cursor) = (shard, page.next);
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

    fn pruning((name, text): (String, String), now: Seconds) -> Option<Swap> {
        let value = match name.parse() {
            Ok(key) => {
                let record = parse_record(&key, &text).ok()?;
                let is_live = record.fields().iter().all(|field| field.is_live(now));
                (!is_live).then(|| stored(&record.pruned(now)))?
            }
            Err(_) => S::is_abandoned(&name, now).then_some(None)?,
        };
        Some(Swap {
            name,
            expected: Some(text),
            value,
        })
    }
}
