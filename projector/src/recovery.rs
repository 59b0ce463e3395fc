//! How much of what its checkpoints claim a blocklist really has, when a projector resumes.
//!
//! An offset alone proves nothing, since a journal can be restored and grow past it again. But what
//! it grows by is appended after the checkpoint's time. So all that was appended since that time is
//! applied again, whatever the offset says.

use std::sync::Arc;

use rescind_journal::{Error, Journal, Positions};
use rescind_schemas::{CLOCK_TOLERANCE, Checkpoint, Lane, Millis, Topic};

/// For each shard, by its number, an offset in each of a projector's lanes.
pub(crate) type ShardOffsets = Vec<Positions>;

/// A lane that is not listed is at zero.
pub(crate) fn offset_in(positions: &Positions, lane: Lane) -> i64 {
    positions.get(&lane).copied().unwrap_or(0)
}

/// Lowers each offset to its counterpart in `limits`, where a missing one is zero.
pub(crate) fn limit(offsets: &mut ShardOffsets, limits: &[Positions]) {
    for (shard, offsets) in offsets.iter_mut().enumerate() {
        for (lane, offset) in offsets {
            let limit = limits
                .get(shard)
                .map_or(0, |limits| offset_in(limits, *lane));
            *offset = limit.min(*offset);
        }
    }
}

/// Sets every offset to zero, so that everything is read again.
pub(crate) fn reset(offsets: &mut ShardOffsets) {
    limit(offsets, &[]);
}

/// `claimed`, with zero for each offset past its lane's end: the log was restored, or made again.
pub(crate) fn within(mut claimed: ShardOffsets, ends: &Positions) -> ShardOffsets {
    for (lane, offset) in claimed.iter_mut().flatten() {
        if *offset > offset_in(ends, *lane) {
            *offset = 0;
        }
    }
    claimed
}

/// The offsets below which each shard surely has every command. A lane that is incomplete has no
/// time to go by, and is believed only as far as `own_work`: what this process knows it has applied.
pub(crate) async fn believed(
    journal: &Journal,
    mut claimed: ShardOffsets,
    checkpoints: &[Arc<Checkpoint>],
    own_work: &[Positions],
) -> Result<ShardOffsets, Error> {
    let earliest = times(&claimed, checkpoints).into_iter().min();
    let appended_since = match earliest {
        Some(time) => {
            journal
                .positions_at(&Topic::PROJECTED, time - CLOCK_TOLERANCE)
                .await?
        }
        None => Positions::new(),
    };
    for (shard, offsets) in claimed.iter_mut().enumerate() {
        for (lane, offset) in offsets {
            let limits = if checkpoints[shard].time(*lane) > Millis(0) {
                Some(&appended_since)
            } else {
                own_work.get(shard)
            };
            let limit = limits.map_or(0, |limits| offset_in(limits, *lane));
            *offset = limit.min(*offset);
        }
    }
    Ok(claimed)
}

/// The times of those of a projector's lanes that are complete.
pub(crate) fn times(ours: &[Positions], checkpoints: &[Arc<Checkpoint>]) -> Vec<Millis> {
    let mut times = Vec::new();
    for (offsets, checkpoint) in ours.iter().zip(checkpoints) {
        times.extend(offsets.keys().map(|lane| checkpoint.time(*lane)));
    }
    times.retain(|time| *time > Millis(0));
    times
}
