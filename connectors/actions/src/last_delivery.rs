//! When an action last delivered something, as stored with its offsets.
//!
//! A dead letter says that a delivery failed, and outlasts a restart. Without this beside it, nobody
//! could tell whether others have worked since, in this process or another.

use rescind_journal::Commits;
use rescind_schemas::{Millis, V1};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Metadata {
    v: V1,
    delivered_at: Millis,
}

pub(crate) fn as_metadata(delivered_at: Millis) -> Option<String> {
    serde_json::to_string(&Metadata {
        v: V1,
        delivered_at,
    })
    .ok()
}

/// The latest that any of `commits` tells of.
pub(crate) fn in_commits(commits: &Commits) -> Option<Millis> {
    let texts = commits
        .values()
        .filter_map(|commit| commit.metadata.as_deref());
    let stored = texts.filter_map(|text| serde_json::from_str::<Metadata>(text).ok());
    stored.map(|metadata| metadata.delivered_at).max()
}
