//! Concurrent reads share a round trip. A batch is closed before it is sent, so no answer is older than its question.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use rescind_schemas::{Checkpoint, Key};
use tokio::{
    sync::{mpsc, oneshot},
    task::yield_now,
    time::timeout,
};

use super::{Question, Server, long_records::LongRecords, parse_checkpoint};
use crate::{Error, Reading};

const DEADLINE: Duration = Duration::from_secs(2);
/// Reads past this number are refused at once.
const MAX_WAITING: usize = 8192;
const MAX_BATCH: usize = 512;
/// More would shorten the wait for a distant server, but make each batch smaller and each read dearer.
const BATCHES_IN_FLIGHT: usize = 3;

pub(super) struct Reads<S> {
    source: Arc<Source<S>>,
    queue: mpsc::Sender<Caller>,
}

struct Caller {
    keys: Vec<Key>,
    reply: oneshot::Sender<Result<Reading, Error>>,
}

struct Source<S> {
    server: Arc<S>,
    /// Each shard's last checkpoint, so that it is parsed only when its text changes.
    parsed: Mutex<HashMap<usize, Parsed>>,
    long_records: LongRecords,
}

#[derive(Default)]
struct Parsed {
    text: Option<String>,
    checkpoint: Arc<Checkpoint>,
}

struct Found {
    checkpoint: Arc<Checkpoint>,
    values: Vec<Option<String>>,
}

impl<S: Server> Reads<S> {
    /// The task that it starts ends when this is dropped.
    pub fn start(server: Arc<S>) -> Self {
        let source = Arc::new(Source {
            server,
            parsed: Mutex::default(),
            long_records: LongRecords::new(),
        });
        let (queue, callers) = mpsc::channel(MAX_WAITING);
        let reads = Self {
            source: source.clone(),
            queue,
        };
        let batches = stream::unfold(callers, next_batch);
        tokio::spawn(async move {
            batches
                .for_each_concurrent(BATCHES_IN_FLIGHT, |batch| source.serve(batch))
                .await
        });
        reads
    }

    pub async fn read(&self, keys: &[Key]) -> Result<Reading, Error> {
        let (reply, answer) = oneshot::channel();
        let queued = self.queue.try_send(Caller {
            keys: keys.to_vec(),
            reply,
        });
        queued.map_err(|_| {
            Error::Unavailable(format!("more than {MAX_WAITING} reads are waiting"))
        })?;
        timeout(DEADLINE, answer)
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or_else(|| Err(too_slow()))
    }

    pub async fn checkpoints(&self) -> Result<Vec<Arc<Checkpoint>>, Error> {
        let shards = 0..self.source.server.shards().await?;
        let questions: Vec<_> = shards
            .map(|shard| Question {
                shard,
                keys: Vec::new(),
            })
            .collect();
        self.source
            .fetch(&questions)
            .await?
            .into_iter()
            .map(|found| Ok(found?.checkpoint))
            .collect()
    }
}

async fn next_batch(
    mut callers: mpsc::Receiver<Caller>,
) -> Option<(Vec<Caller>, mpsc::Receiver<Caller>)> {
    let mut batch = vec![callers.recv().await?];
    // Lets the requests that are ready to run join in.
    yield_now().await;
    batch.extend(std::iter::from_fn(|| callers.try_recv().ok()).take(MAX_BATCH - 1));
    batch.retain(|caller| !caller.reply.is_closed());
    Some((batch, callers))
}

impl<S: Server> Source<S> {
    async fn serve(&self, batch: Vec<Caller>) {
        let fetched = timeout(DEADLINE, self.fetch_for(&batch))
            .await
            .unwrap_or_else(|_| Err(too_slow()));
        for Caller { keys, reply } in batch {
            let _ = reply.send(
                fetched
                    .as_ref()
                    .map_err(Error::clone)
                    .and_then(|fetched| fetched.reading::<S>(&keys, &self.long_records)),
            );
        }
    }

    async fn fetch_for(&self, batch: &[Caller]) -> Result<Fetched, Error> {
        let shards = self.server.shards().await?;
        let keys = batch.iter().flat_map(|caller| &caller.keys);
        let mut keys: Vec<_> = keys.map(|key| (S::shard_of(key, shards), *key)).collect();
        keys.sort_unstable();
        keys.dedup();
        let question = |run: &[(usize, Key)]| Question {
            shard: run[0].0,
            keys: run.iter().map(|it| it.1).collect(),
        };
        let questions: Vec<_> = keys.chunk_by(|a, b| a.0 == b.0).map(question).collect();
        Ok(Fetched {
            shards,
            found: self.fetch(&questions).await?,
            questions,
        })
    }

    async fn fetch(&self, questions: &[Question]) -> Result<Vec<Result<Found, Error>>, Error> {
        let answers = self.server.fetch(questions).await?;
        let mut parsed = self.parsed.lock();
        let found = questions.iter().zip(answers).map(|(question, answer)| {
            let (answer, last) = (answer?, parsed.entry(question.shard).or_default());
            if last.text != answer.checkpoint {
                let checkpoint = parse_checkpoint(question.shard, answer.checkpoint.as_deref())?;
                if checkpoint != *last.checkpoint {
                    last.checkpoint = Arc::new(checkpoint);
                }
                last.text = answer.checkpoint;
            }
            Ok(Found {
                checkpoint: last.checkpoint.clone(),
                values: answer.values,
            })
        });
        Ok(found.collect())
    }
}

/// What one batch found. Questions are in the order of their shards, and their keys are sorted.
struct Fetched {
    shards: usize,
    questions: Vec<Question>,
    found: Vec<Result<Found, Error>>,
}

impl Fetched {
    /// Fails only for a fault in these keys or their shards.
    fn reading<S: Server>(&self, keys: &[Key], records: &LongRecords) -> Result<Reading, Error> {
        let unanswered = || Error::Unavailable("the server left a key unanswered".into());
        let mut reading = Reading {
            records: Vec::new(),
            checkpoints: Vec::with_capacity(keys.len()),
        };
        for (index, key) in keys.iter().enumerate() {
            let shard = S::shard_of(key, self.shards);
            let at = self
                .questions
                .partition_point(|question| question.shard < shard);
            let found = self
                .found
                .get(at)
                .ok_or_else(unanswered)?
                .as_ref()
                .map_err(Error::clone)?;
            let value = found
                .values
                .get(self.questions[at].keys.partition_point(|other| other < key));
            if let Some(text) = value.ok_or_else(unanswered)? {
                reading.records.push((index, records.parse(key, text)?));
            }
            if reading.checkpoints.iter().all(|(other, _)| *other != shard) {
                reading.checkpoints.push((shard, found.checkpoint.clone()));
            }
        }
        Ok(reading)
    }
}

fn too_slow() -> Error {
    Error::Unavailable(format!("no answer within {DEADLINE:?}"))
}
