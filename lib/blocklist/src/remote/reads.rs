//! Lets concurrent reads share a round trip.
//!
//! A read that joined a request already under way could miss a revocation that was written before
//! the read began. So a batch is closed before it is sent, and no answer is older than its
//! question.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use rescind_schemas::{Checkpoint, Key};
use tokio::{
    sync::{mpsc, oneshot},
    task::yield_now,
    time::timeout,
};

use super::{
    format::parse_checkpoint,
    long_records::LongRecords,
    server::{Answer, Question, Server},
};
use crate::{Error, Reading};

const DEADLINE: Duration = Duration::from_secs(2);
/// Reads past this number are refused at once.
const MAX_WAITING: usize = 8192;
const MAX_BATCH: usize = 512;
/// More would shorten the wait for a distant server, but make each batch smaller and each read
/// dearer.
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

/// A server's answer for one shard, with its checkpoint parsed.
struct Found {
    checkpoint: Arc<Checkpoint>,
    values: Vec<Option<String>>,
}

/// Sorts by shard, and then by key.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PlacedKey {
    shard: usize,
    key: Key,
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
        match timeout(DEADLINE, answer).await {
            Ok(Ok(reading)) => reading,
            Ok(Err(_)) | Err(_) => Err(too_slow()),
        }
    }

    pub async fn checkpoints(&self) -> Result<Vec<Arc<Checkpoint>>, Error> {
        let shards = 0..self.source.server.shards().await?;
        let questions: Vec<_> = shards
            .map(|shard| Question {
                shard,
                keys: Vec::new(),
            })
            .collect();
        let found = self.source.fetch(&questions).await?;
        found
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
            let reading = match &fetched {
                Ok(fetched) => fetched.reading::<S>(&keys, &self.long_records),
                Err(error) => Err(error.clone()),
            };
            let _ = reply.send(reading);
        }
    }

    async fn fetch_for(&self, batch: &[Caller]) -> Result<Fetched, Error> {
        let shards = self.server.shards().await?;
        let questions = Self::questions(batch, shards);
        Ok(Fetched {
            shards,
            found: self.fetch(&questions).await?,
            questions,
        })
    }

    /// One question for each shard that the batch needs, with each key once.
    fn questions(batch: &[Caller], shards: usize) -> Vec<Question> {
        let mut keys: Vec<_> = batch
            .iter()
            .flat_map(|caller| &caller.keys)
            .map(|key| PlacedKey {
                shard: S::shard_of(key, shards),
                key: *key,
            })
            .collect();
        keys.sort_unstable();
        keys.dedup();
        keys.chunk_by(|a, b| a.shard == b.shard)
            .map(|of_one_shard| Question {
                shard: of_one_shard[0].shard,
                keys: of_one_shard.iter().map(|placed| placed.key).collect(),
            })
            .collect()
    }

    async fn fetch(&self, questions: &[Question]) -> Result<Vec<Result<Found, Error>>, Error> {
        let answers = self.server.fetch(questions).await?;
        let mut parsed = self.parsed.lock();
        let mut found = Vec::with_capacity(questions.len());
        for (question, answer) in questions.iter().zip(answers) {
            let shard = question.shard;
            found.push(match answer {
                Ok(answer) => parsed.entry(shard).or_default().update(shard, answer),
                Err(error) => Err(error),
            });
        }
        Ok(found)
    }
}

impl Parsed {
    /// A checkpoint stays the same `Arc` while its meaning does, even if its text changes.
    fn update(&mut self, shard: usize, answer: Answer) -> Result<Found, Error> {
        if self.text != answer.checkpoint {
            let checkpoint = parse_checkpoint(shard, answer.checkpoint.as_deref())?;
            if checkpoint != *self.checkpoint {
                self.checkpoint = Arc::new(checkpoint);
            }
            self.text = answer.checkpoint;
        }
        Ok(Found {
            checkpoint: self.checkpoint.clone(),
            values: answer.values,
        })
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
            let found = self.found.get(at).ok_or_else(unanswered)?;
            let found = found.as_ref().map_err(Error::clone)?;
            let place = self.questions[at].keys.partition_point(|other| other < key);
            if let Some(text) = found.values.get(place).ok_or_else(unanswered)? {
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
