//! How far the processor has come, which is what every stage after it rests on.

use crate::{Error, Log, Positions};

pub const PROCESSOR_GROUP: &str = "processor";

impl dyn Log {
    /// How many entries before `ends` the group has not committed yet.
    pub async fn lag(&self, group: &str, ends: &Positions) -> Result<u64, Error> {
        let lanes: Vec<_> = ends.keys().copied().collect();
        let committed = self.committed(group, &lanes).await?;
        Ok(ends
            .iter()
            .map(|(lane, end)| {
                (end - committed.get(lane).unwrap_or(&0))
                    .max(0)
                    .unsigned_abs()
            })
            .sum())
    }
}
