//! In a backlog, reading the next batch on another core while the last is consumed.

use async_trait::async_trait;
use tokio_util::task::AbortOnDropHandle;

use crate::{Batch, Error, Reader, log::BATCH_ENTRIES};

/// After a smaller batch nothing is read ahead: it would be out of date by the time it is wanted.
const BACKLOG: usize = BATCH_ENTRIES / 4;

pub(crate) struct Ahead {
    /// It is here, or else in `reading`.
    reader: Option<Box<dyn Reader>>,
    reading: Option<AbortOnDropHandle<Read>>,
}

/// What the task that reads ahead hands back.
struct Read {
    batch: Result<Batch, Error>,
    reader: Box<dyn Reader>,
}

impl Ahead {
    pub fn of(reader: Box<dyn Reader>) -> Box<dyn Reader> {
        Box::new(Self {
            reader: Some(reader),
            reading: None,
        })
    }
}

#[async_trait]
impl Reader for Ahead {
    async fn next(&mut self) -> Result<Batch, Error> {
        let batch = match (&mut self.reading, &mut self.reader) {
            (Some(reading), _) => {
                let read = reading.await;
                self.reading = None;
                let Read { batch, reader } = read.map_err(Error::unavailable)?;
                self.reader = Some(reader);
                batch?
            }
            (None, Some(reader)) => reader.next().await?,
            (None, None) => return Err(Error::unavailable("its reader has stopped")),
        };
        if batch.entries.len() >= BACKLOG
            && let Some(mut reader) = self.reader.take()
        {
            let task = tokio::spawn(async move {
                let batch = reader.next().await;
                Read { batch, reader }
            });
            self.reading = Some(AbortOnDropHandle::new(task));
        }
        Ok(batch)
    }
}
