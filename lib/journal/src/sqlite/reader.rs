//! Reads rows as the writer announces them.

use std::sync::Arc;

use async_trait::async_trait;
use rusqlite::Connection;
use tokio::task::{JoinHandle, spawn_blocking};

use super::{database::Database, table::Table, writer::Writer};
use crate::{
    Batch, Error, Positions, Reader,
    log::{BATCH_BYTES, BATCH_ENTRIES},
};

pub(super) struct Cursor {
    database: Arc<Database>,
    writer: Arc<Writer>,
    next: Positions,
    /// Whether `next` is known to have been in range.
    checked: bool,
    /// Kept here, so that a caller who cancels often still gets somewhere.
    running: Option<JoinHandle<Result<Batch, Error>>>,
}

impl Cursor {
    pub fn new(database: Arc<Database>, writer: Arc<Writer>, from: Positions) -> Self {
        Self {
            database,
            writer,
            next: from,
            checked: false,
            running: None,
        }
    }
}

#[async_trait]
impl Reader for Cursor {
    async fn next(&mut self) -> Result<Batch, Error> {
        loop {
            let running = match &mut self.running {
                Some(running) => running,
                none => {
                    // The first read does not wait, so that an offset past the end fails at once.
                    if self.checked {
                        let grown = |ends: &Positions| {
                            self.next
                                .iter()
                                .any(|(lane, next)| ends.get(lane) > Some(next))
                        };
                        self.writer
                            .ends()
                            .wait_for(grown)
                            .await
                            .map_err(Error::unavailable)?;
                    }
                    let database = self.database.clone();
                    let next = self.next.clone();
                    none.insert(spawn_blocking(move || {
                        database.snapshot(|connection| read(connection, &next))
                    }))
                }
            };
            let result = running.await;
            self.running = None;
            let batch = result.map_err(Error::unavailable)??;
            self.checked = true;
            self.next.extend(&batch.reached);
            if !batch.entries.is_empty() {
                return Ok(batch);
            }
        }
    }
}

/// Each lane gets its part of the batch, so that a backlog in one does not hold up another.
fn read(connection: &Connection, from: &Positions) -> Result<Batch, Error> {
    let mut batch = Batch::default();
    for (&lane, &next) in from {
        let table = Table::of(connection, lane.topic);
        let end = table.end()?;
        if lane.partition != 0 || next < table.start()? || next > end {
            return Err(Error::OutOfRange);
        }
        if next < end {
            table.read(
                next,
                BATCH_ENTRIES / from.len(),
                BATCH_BYTES / from.len(),
                &mut batch.entries,
            )?;
            if let Some(last) = batch.entries.last() {
                batch.reached.insert(last.lane, last.offset + 1);
            }
        }
    }
    Ok(batch)
}
