//! Reads Rescind's journal back: history, explanation and replay.
//!
//! Memory does not grow with the log: what must be sorted or matched up goes through a temporary file.
//!
//! A *delivery* is one copy of a message in the journal. There are several if its sender repeated
//! it, or an operator sent it through again. Start with [`History`].

mod archive;
mod chain;
mod compare;
pub mod doctor;
mod drift;
mod entry;
mod error;
mod explain;
mod filter;
mod history;
mod holds;
mod last_heard;
mod ledger;
mod misses;
mod question;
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
pub use error::Error;
pub use explain::{Explanation, Link};
pub use filter::{Filter, Window};
pub use history::History;
pub use holds::Block;
pub use question::{Question, QuestionError};
pub use reconciliation::{BlocklistDifferences, Reconciliation, reconcile};
pub use resend::Resent;
pub use timeline::Timeline;
pub use verify::{Alteration, KeyUse, Verification};
