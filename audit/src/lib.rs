//! Reads Rescind's journal back: history, explanation and replay.
//!
//! Memory does not grow with the log: what must be sorted or matched up goes through a temporary file.

mod archive;
mod chain;
mod compare;
pub mod doctor;
mod drift;
mod entry;
mod explain;
mod filter;
mod history;
mod holds;
mod ledger;
mod misses;
mod reconciliation;
mod resend;
mod timeline;
mod undos;
mod verify;

pub use archive::{
    ArchiveError, Checked, Contents, Exported, Imported, export, exported_from, import,
};
pub use compare::{Change, Compared};
pub use drift::{Deviation, Drift, DriftKind};
pub use entry::{Effect, Entry, Happening};
pub use explain::{Explanation, Link, Question};
pub use filter::{Filter, Window};
pub use history::History;
pub use holds::Block;
pub use misses::Misses;
pub use reconciliation::{BlocklistDifferences, Reconciliation, reconcile};
pub use resend::Resent;
pub use timeline::Timeline;
pub use verify::{Alteration, KeyUse, Verification};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Journal(#[from] rescind_journal::Error),
    #[error(transparent)]
    Blocklist(#[from] rescind_blocklist::Error),
    #[error("cannot use a temporary file (TMPDIR names its folder): {0}")]
    Scratch(#[from] rusqlite::Error),
    #[error(transparent)]
    Reconcile(#[from] rescind_processor::ReconcileError),
    #[error(transparent)]
    Output(#[from] std::io::Error),
}
