//! The consumer that writes plain keys.
//!
//! Redis may lose keys at any time, and a consumer group's offsets would not show it. The invariant:
//! the offsets in Redis never run ahead of the keys in Redis. It holds because one script writes
//! both, and because the writer resumes from those offsets and never from its group's. Each script
//! also demands the offsets that the one before it left, so a loss shows at the next write.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use redis::cmd;
use rescind_journal::{Batch, Consumer, Entry, Failure, Journal, Positions, Tally, Vitals};
use rescind_schemas::{Anchor, Command, Lane, Millis, Record, Topic};
use tokio::time::{Instant, sleep_until};

use super::{chunk::Chunk, script::Script, state, store::Store};

/// How often an idle writer looks whether Redis has lost something.
const PROBE: Duration = Duration::from_secs(1);

pub(super) struct Writer<'a> {
    store: &'a Store,
    journal: &'a Journal,
    offsets_key: String,
    /// What the hash of offsets must have at least.
    written: Positions,
    next_probe: Instant,
}

/// Either makes the consumer loop resume, from what Redis has.
#[derive(Debug, thiserror::Error)]
enum Mismatch {
    #[error("Redis has lost plain keys; writing them again")]
    Lost,
    #[error("the plain keys are ahead of the journal; writing them again")]
    Ahead,
}

impl<'a> Writer<'a> {
    pub fn new(store: &'a Store, journal: &'a Journal) -> Self {
        Self {
            store,
            journal,
            offsets_key: String::new(),
            written: Positions::new(),
            next_probe: Instant::now(),
        }
    }

    /// Merges the records into those in Redis, rewrites their plain keys, and moves the offsets.
    async fn write(&mut self, chunk: &Chunk) -> Result<(), Failure> {
        loop {
            let script = self.script_for(chunk).await?;
            match self.store.ask::<String>(script.command()).await?.as_str() {
                "done" => break,
                // An anchor's commands may lie in any partition, so another member has written it meanwhile.
                "conflict" => {}
                _ => return Err(Mismatch::Lost.into()),
            }
        }
        self.written.extend(&chunk.reached);
        self.next_probe = Instant::now() + PROBE;
        Ok(())
    }

    async fn script_for(&self, chunk: &Chunk) -> Result<Script, Failure> {
        let mut script = Script::new(&self.offsets_key, &self.written, &chunk.reached);
        if chunk.records.is_empty() {
            return Ok(script);
        }
        let anchors = chunk.records.keys();
        let keys = Vec::from_iter(anchors.map(|anchor| self.store.key_of_record(anchor)));
        let stored: Vec<Option<String>> = self.store.ask(cmd("MGET").arg(&keys).take()).await?;
        for (index, ((anchor, addition), stored)) in chunk.records.iter().zip(stored).enumerate() {
            let before: Record = match &stored {
                Some(json) => serde_json::from_str(json)?,
                None => Record::default(),
            };
            let record = before.merge(addition).pruned(Millis::now().seconds());
            script.replace_record(&keys[index], stored, &record)?;
            for key in state::plain_keys(anchor, &record, self.store.revocation_lifetime) {
                script.set_plain_key(key);
            }
        }
        Ok(script)
    }

    /// What the entry adds to the keys, if anything.
    fn addition(&self, entry: &Entry) -> Option<(Anchor, Record)> {
        let command = match entry.parse::<Command>() {
            Ok(command) => command,
            Err(why) => {
                tracing::warn!(action = self.store.name, %why, "passing over a record");
                return None;
            }
        };
        if command.anchor.issuer != self.store.issuer {
            return None;
        }
        let record = state::expressible(&command)?;
        Some((command.anchor, record))
    }

    async fn stored_offsets(&self, lanes: &[Lane]) -> Result<Positions, Failure> {
        // So that a loss shows at offset zero too.
        for lane in lanes {
            let create = cmd("HSETNX")
                .arg(&self.offsets_key)
                .arg(lane.to_string())
                .arg(0)
                .take();
            self.store.ask::<()>(create).await?;
        }
        let stored: BTreeMap<String, i64> = self
            .store
            .ask(cmd("HGETALL").arg(&self.offsets_key).take())
            .await?;
        let offset = |lane: &Lane| stored.get(&lane.to_string()).copied().unwrap_or(0);
        Ok(lanes.iter().map(|lane| (*lane, offset(lane))).collect())
    }
}

#[async_trait]
impl Consumer for Writer<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.offsets_key = self.store.key_of_offsets(&self.journal.identity().await?);
        self.written = self.stored_offsets(lanes).await?;
        let starts = self.journal.starts(&Topic::PROJECTED).await?;
        let ends = self.journal.ends(&Topic::PROJECTED).await?;
        let mut from = Positions::new();
        for (&lane, &offset) in &self.written {
            if ends.get(&lane).is_some_and(|&end| offset > end) {
                self.store
                    .ask::<()>(cmd("DEL").arg(&self.offsets_key).take())
                    .await?;
                return Err(Mismatch::Ahead.into());
            }
            from.insert(lane, offset.max(starts.get(&lane).copied().unwrap_or(0)));
        }
        Ok(from)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut chunk = Chunk::default();
        let (mut delivered, mut skipped) = (0, 0);
        for entry in batch.entries.iter().filter(|entry| !entry.value.is_empty()) {
            tokio::task::coop::consume_budget().await;
            let Some((anchor, record)) = self.addition(entry) else {
                skipped += 1;
                continue;
            };
            chunk.add(entry.lane, entry.offset, anchor, record);
            delivered += 1;
            if let Some(full) = chunk.take_if_full() {
                self.write(&full).await?;
            }
        }
        chunk.reached.extend(&batch.reached);
        self.write(&chunk).await?;
        self.store.deliveries.add(Tally::Delivered, delivered);
        self.store.deliveries.add(Tally::Skipped, skipped);
        Ok(())
    }

    fn vitals(&self) -> Option<Arc<Vitals>> {
        Some(self.store.vitals.clone())
    }

    async fn alarm(&mut self) {
        sleep_until(self.next_probe).await;
    }

    async fn wake(&mut self) -> Result<(), Failure> {
        self.write(&Chunk::default()).await
    }
}
