//! Why the journal could not be read back.

/// Why a question about the journal has no answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A topic could not be read or written.
    #[error(transparent)]
    Journal(#[from] rescind_journal::Error),
    /// A blocklist's store failed.
    #[error(transparent)]
    Blocklist(#[from] rescind_blocklist::Error),
    /// The file in which entries are sorted could not be used.
    #[error("cannot use a temporary file (TMPDIR names its folder): {0}")]
    Scratch(#[from] rusqlite::Error),
    /// The journal could not be compared with itself.
    #[error(transparent)]
    Reconcile(#[from] rescind_processor::ReconcileError),
    /// A result could not be written, as when the caller's pipe is closed.
    #[error(transparent)]
    Output(#[from] std::io::Error),
}
