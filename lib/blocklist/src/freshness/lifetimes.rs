//! For each issuer, the longest token that the blocklist's entries outlast.
//!
//! Projectors note these limits in shard 0 alone. A limit is raised together with the expiry of
//! entries in all shards, and another shard may not have its longer entries yet. So a lower or a
//! first limit holds at once, and a higher one only when every shard is complete as of the note.

use std::{collections::BTreeMap, time::Duration};

use rescind_schemas::{Key, Millis};

/// In seconds, by the issuer's own key.
type ByIssuer = BTreeMap<Key, u32>;

#[derive(Default)]
pub(super) struct Lifetimes {
    in_all_shards: ByIssuer,
    pending: Option<Pending>,
}

/// Limits that shard 0 has noted, and that do not hold yet.
struct Pending {
    limits: ByIssuer,
    /// The time that all shards have to reach.
    noted_by: Millis,
}

impl Lifetimes {
    /// An issuer for which nothing is noted has no limit.
    pub fn outlast(&self, issuer: &Key, lifetime: Duration) -> bool {
        let longest = self.in_all_shards.get(issuer);
        longest.is_none_or(|longest| lifetime.as_secs() <= u64::from(*longest))
    }

    /// `noted_by` is a time by which `noted` was written.
    pub fn learn(&mut self, noted: &ByIssuer, noted_by: Millis, all_complete_as_of: Millis) {
        let reached = self
            .pending
            .take_if(|pending| pending.noted_by <= all_complete_as_of);
        if let Some(reached) = reached {
            self.in_all_shards = reached.limits;
        }
        for (issuer, seconds) in noted {
            let limit = self.in_all_shards.entry(*issuer).or_insert(*seconds);
            *limit = (*seconds).min(*limit);
        }
        if self.pending.is_none() && *noted != self.in_all_shards && noted_by > Millis(0) {
            self.pending = Some(Pending {
                limits: noted.clone(),
                noted_by,
            });
        }
    }
}
