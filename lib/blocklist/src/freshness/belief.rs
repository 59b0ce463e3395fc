//! Whether a blocklist's checkpoints are to be believed. No I/O, and time is passed in.
//!
//! A server can go back to an older state: it restarts from a snapshot, or a lagging replica takes
//! over. The older checkpoint then looks as good as it once was. So each shard has a *bar*, a time
//! that its checkpoint has to reach before it counts, and only a projector that has found the shard
//! whole can write such a time. The bar is raised:
//!
//! - for one shard, when its checkpoint is behind one that was seen before;
//! - for all shards, when there may have been a checkpoint that was not seen: at the start, and
//!   after the connection was in doubt.

use std::{sync::Arc, time::Duration};

use rescind_schemas::{Checkpoint, LEEWAY, Millis};

const TICK: Duration = Duration::from_millis(1);

/// What a reader has learned of each shard so far.
#[derive(Clone, Default)]
pub(crate) struct Belief {
    shards: Vec<Shard>,
    /// The store's count of interruptions when the bars were last raised for all.
    pub interruptions: Option<u64>,
}

#[derive(Clone, Default)]
struct Shard {
    /// The most advanced checkpoint that was seen since the shard last went back.
    furthest: Arc<Checkpoint>,
    bar: Millis,
}

/// Why a checkpoint does not count, from the least to the most grave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Disbelief {
    #[error("the blocklist may be incomplete, as after a restore, until a projector confirms it")]
    Unconfirmed,
    #[error("the blocklist is incomplete, and waits for a projector")]
    Incomplete,
    #[error("the blocklist is dated in the future: set the projector's clock, or this one")]
    FromTheFuture,
}

impl Belief {
    /// Judges a checkpoint by what was known when it was asked for: an answer may be overtaken by
    /// a later one without having gone backwards.
    pub fn judge(
        &self,
        shard: usize,
        seen: &Arc<Checkpoint>,
        now: Millis,
    ) -> Result<(), Disbelief> {
        if !seen.is_complete() {
            return Err(Disbelief::Incomplete);
        }
        if seen.as_of > now + LEEWAY {
            return Err(Disbelief::FromTheFuture);
        }
        let bar = self.bar_after(shard, seen, now);
        if seen.as_of < bar {
            return Err(Disbelief::Unconfirmed);
        }
        Ok(())
    }

    /// Whether there is nothing to learn from it.
    pub fn knows(&self, shard: usize, seen: &Arc<Checkpoint>) -> bool {
        self.shards
            .get(shard)
            .is_some_and(|known| Arc::ptr_eq(&known.furthest, seen))
    }

    /// `asked_with` is what was known when `seen` was asked for.
    pub fn learn(&mut self, asked_with: &Self, shard: usize, seen: &Arc<Checkpoint>, now: Millis) {
        let went_back = asked_with
            .shards
            .get(shard)
            .is_some_and(|known| seen.is_behind(&known.furthest));
        let known = self.shard_mut(shard);
        if went_back || !seen.is_behind(&known.furthest) {
            known.furthest = seen.clone();
        }
        known.bar = known.bar.max(asked_with.bar_after(shard, seen, now));
    }

    /// From now on, only what projectors write after these checkpoints counts.
    pub fn demand_confirmation(&mut self, checkpoints: &[Arc<Checkpoint>], now: Millis) {
        for (shard, checkpoint) in checkpoints.iter().enumerate() {
            let known = self.shard_mut(shard);
            // A bar from before our own clock was set back would not be reached for a long time.
            if known.bar > now + LEEWAY + TICK {
                known.bar = Millis(0);
            }
            known.bar = known.bar.max(bar_above(checkpoint, now));
        }
    }

    /// The bar that holds for `seen`: a raised one, if it shows that the shard went back.
    fn bar_after(&self, shard: usize, seen: &Arc<Checkpoint>, now: Millis) -> Millis {
        let Some(known) = self.shards.get(shard) else {
            return Millis(0);
        };
        if Arc::ptr_eq(&known.furthest, seen) || !seen.is_behind(&known.furthest) {
            return known.bar;
        }
        known.bar.max(bar_above(&known.furthest, now))
    }

    fn shard_mut(&mut self, shard: usize) -> &mut Shard {
        if self.shards.len() <= shard {
            self.shards.resize_with(shard + 1, Shard::default);
        }
        &mut self.shards[shard]
    }
}

/// Above the time of every partition in the checkpoint, since each may have a projector of its own,
/// whose clock may be ahead of ours. One that is far ahead is wrong, and must not keep the gate
/// shut once it is set right.
fn bar_above(checkpoint: &Checkpoint, now: Millis) -> Millis {
    let theirs = checkpoint.latest_time();
    if theirs > now + LEEWAY {
        return now + TICK;
    }
    theirs.max(now) + TICK
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Progress, Step, Topic, Waiting};

    use super::*;

    /// With each lane's offset and time.
    fn checkpoint(lanes: [(i64, i64); 2]) -> Arc<Checkpoint> {
        let mut steps = Vec::new();
        for (partition, (to, time)) in (0..).zip(lanes) {
            let progress = Progress::Complete {
                as_of: Millis(time),
                waiting: Waiting::new(),
            };
            steps.push(Step {
                lane: Topic::Holds.lane(partition),
                from: 0,
                to,
                progress,
            });
        }
        Checkpoint::default()
            .advanced("journal", &[], &steps)
            .unwrap()
            .into()
    }

    fn see(belief: &mut Belief, seen: &Arc<Checkpoint>, now: i64) -> Result<(), Disbelief> {
        let before = belief.clone();
        belief.learn(&before, 0, seen, Millis(now));
        before.judge(0, seen, Millis(now))
    }

    #[test]
    fn a_snapshot_counts_only_once_every_lane_has_been_confirmed() {
        let mut belief = Belief::default();
        let snapshot = checkpoint([(5, 100), (5, 150)]);
        belief.demand_confirmation(std::slice::from_ref(&snapshot), Millis(120));
        assert_eq!(
            see(&mut belief, &snapshot, 130),
            Err(Disbelief::Unconfirmed)
        );
        assert_eq!(
            see(&mut belief, &checkpoint([(5, 200), (5, 150)]), 200),
            Err(Disbelief::Unconfirmed)
        );
        assert_eq!(
            see(&mut belief, &checkpoint([(5, 200), (7, 210)]), 210),
            Ok(())
        );
    }

    #[test]
    fn a_shard_that_went_back_counts_again_as_of_a_later_time() {
        let mut belief = Belief::default();
        assert_eq!(
            see(&mut belief, &checkpoint([(9, 200), (5, 200)]), 200),
            Ok(())
        );
        let older = checkpoint([(5, 100), (5, 100)]);
        assert_eq!(see(&mut belief, &older, 300), Err(Disbelief::Unconfirmed));
        assert_eq!(see(&mut belief, &older, 310), Err(Disbelief::Unconfirmed));
        assert_eq!(
            see(&mut belief, &checkpoint([(9, 320), (5, 320)]), 320),
            Ok(())
        );
    }

    #[test]
    fn a_time_from_a_clock_that_ran_ahead_neither_counts_nor_stands_in_the_way() {
        let mut belief = Belief::default();
        let ahead = checkpoint([(9, 9_000_000), (5, 9_000_000)]);
        assert_eq!(see(&mut belief, &ahead, 100), Err(Disbelief::FromTheFuture));
        assert_eq!(
            see(&mut belief, &checkpoint([(0, 0), (0, 0)]), 200),
            Err(Disbelief::Incomplete)
        );
        assert_eq!(
            see(&mut belief, &checkpoint([(9, 300), (5, 300)]), 300),
            Ok(())
        );
    }
}
