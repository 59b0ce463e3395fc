//! A projector's hold on one blocklist's checkpoints: what it has written, and how it writes more.
//!
//! Every write says how far the shard must have come already. If the shard has less, the store
//! refuses the write. That is how a projector learns of a flush, a restore or a failover.
//! `projection.rs` defines lane, shard and checkpoint.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use rescind_blocklist::{Blocklist, Error, Merge, ShardMerge};
use rescind_journal::Positions;
use rescind_schemas::{Checkpoint, Key, Lane, Millis, Note, Progress, Record, Step};

/// The records for each shard, by its number.
pub(crate) type Records = BTreeMap<usize, HashMap<Key, Record>>;

/// The only way by which a projection writes to its store.
pub(crate) struct Shards {
    store: Blocklist,
    /// The identity of the journal, and all its lanes of commands and holds.
    journal: String,
    all_lanes: Vec<Lane>,
    /// For each shard, the offset in each of our lanes that its checkpoint has at least.
    written: Vec<Positions>,
    /// The time as of which all shards were last seen complete. Nothing that expires later is
    /// dropped, so one projector's clock cannot take away what another has written.
    pub complete_as_of: Option<Millis>,
}

impl Shards {
    pub fn new(store: Blocklist) -> Self {
        Self {
            store,
            journal: String::new(),
            all_lanes: Vec::new(),
            written: Vec::new(),
            complete_as_of: None,
        }
    }

    /// Takes the offsets of `lanes` from the checkpoints. Another journal's count as zero.
    pub fn adopt(&mut self, journal: &str, lanes: &[Lane], checkpoints: &[Arc<Checkpoint>]) {
        self.journal = journal.into();
        self.written.clear();
        for checkpoint in checkpoints {
            let offsets = lanes
                .iter()
                .map(|&lane| (lane, self.stored(checkpoint, lane)));
            self.written.push(offsets.collect());
        }
    }

    pub fn set_all_lanes(&mut self, ends: &Positions) {
        self.all_lanes = ends.keys().copied().collect();
    }

    pub fn count(&self) -> usize {
        self.written.len()
    }

    pub fn shard_of(&self, key: &Key) -> usize {
        self.store.shard_of(key, self.count())
    }

    pub fn written(&self) -> &[Positions] {
        &self.written
    }

    /// For each shard, how much of what was written it still has.
    pub fn surviving(&self, checkpoints: &[Arc<Checkpoint>]) -> Vec<Positions> {
        let mut surviving = self.written.clone();
        for (offsets, checkpoint) in surviving.iter_mut().zip(checkpoints) {
            for (lane, offset) in offsets {
                *offset = self.stored(checkpoint, *lane).min(*offset);
            }
        }
        surviving
    }

    /// Lowers the offsets, and calls each shard incomplete in the lanes where that is a step back.
    /// Returns how many shards that concerns.
    pub async fn fall_back_to(&mut self, lower: Vec<Positions>) -> Result<usize, Error> {
        let mut merges = Vec::new();
        for (shard, (lower, written)) in lower.iter().zip(&self.written).enumerate() {
            let mut steps = Vec::new();
            for (&lane, &offset) in lower {
                if offset < written[&lane] {
                    steps.push(Step {
                        lane,
                        from: offset,
                        to: offset,
                        progress: Progress::Incomplete,
                    });
                }
            }
            if !steps.is_empty() {
                merges.push(ShardMerge {
                    shard,
                    records: Vec::new(),
                    steps,
                });
            }
        }
        let concerned = merges.len();
        self.write(merges).await?;
        self.written = lower;
        Ok(concerned)
    }

    /// Merges the records, and moves the shards that get any to `reached`.
    pub async fn apply(&mut self, records: Records, reached: &Positions) -> Result<(), Error> {
        let mut merges = Vec::new();
        for (shard, records) in records {
            merges.push(ShardMerge {
                shard,
                records: records.into_iter().collect(),
                steps: self.steps(shard, reached, &Progress::Applied),
            });
        }
        self.write(merges).await
    }

    /// Moves every shard to `reached`, with that progress.
    pub async fn advance_all(
        &mut self,
        reached: &Positions,
        progress: &Progress,
        note: Note,
    ) -> Result<(), Error> {
        let mut merges = Vec::new();
        for shard in 0..self.count() {
            let steps = self.steps(shard, reached, progress);
            merges.push(ShardMerge {
                shard,
                records: Vec::new(),
                steps,
            });
        }
        self.write_with_note(merges, note).await
    }

    /// Writes every checkpoint again with the offsets that it has, and that progress.
    pub async fn restate(&mut self, progress: &Progress, note: Note) -> Result<(), Error> {
        let mut merges = Vec::new();
        for (shard, written) in self.written.iter().enumerate() {
            let steps = self.steps(shard, written, progress);
            merges.push(ShardMerge {
                shard,
                records: Vec::new(),
                steps,
            });
        }
        self.write_with_note(merges, note).await
    }

    fn steps(&self, shard: usize, reached: &Positions, progress: &Progress) -> Vec<Step> {
        let step = |(&lane, &to)| Step {
            lane,
            from: self.written[shard].get(&lane).copied().unwrap_or(0),
            to,
            progress: progress.clone(),
        };
        reached.iter().map(step).collect()
    }

    /// A lane's offset in a checkpoint, or zero if that is another journal's.
    fn stored(&self, checkpoint: &Checkpoint, lane: Lane) -> i64 {
        if checkpoint.journal == self.journal {
            checkpoint.position(lane)
        } else {
            0
        }
    }

    /// The note rides on a step of the first shard, so a projector without lanes writes nothing.
    async fn write_with_note(
        &mut self,
        mut merges: Vec<ShardMerge>,
        note: Note,
    ) -> Result<(), Error> {
        let Some(first_shard) = merges.first_mut() else {
            return Ok(());
        };
        let Some(any_step) = first_shard.steps.first().cloned() else {
            return Ok(());
        };
        first_shard.steps.push(Step {
            progress: Progress::Noted(note),
            ..any_step
        });
        self.write(merges).await
    }

    async fn write(&mut self, shards: Vec<ShardMerge>) -> Result<(), Error> {
        if shards.is_empty() {
            return Ok(());
        }
        let mut moves = Vec::new();
        for ShardMerge { shard, steps, .. } in &shards {
            moves.extend(steps.iter().map(|step| Move {
                shard: *shard,
                lane: step.lane,
                to: step.to,
            }));
        }
        let now = Millis::now();
        let expired_by = self.complete_as_of.map_or(now, |as_of| as_of.min(now));
        let merge = Merge {
            journal: &self.journal,
            lanes: &self.all_lanes,
            shards,
            now: expired_by.seconds(),
        };
        self.store.merge(merge).await?;
        for Move { shard, lane, to } in moves {
            if let Some(written) = self.written[shard].get_mut(&lane) {
                *written = to.max(*written);
            }
        }
        Ok(())
    }
}

/// Where a write takes one lane of one shard, if the store accepts it.
struct Move {
    shard: usize,
    lane: Lane,
    to: i64,
}
