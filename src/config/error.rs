//! Why there is no configuration to work with.

use std::{io, path::PathBuf};

use rescind_schemas::setup::Mistakes;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{}: there is no such file; `rescind init` writes one", .0.display())]
    NoFile(PathBuf),
    #[error("{}: {error}", path.display())]
    Unreadable { path: PathBuf, error: io::Error },
    #[error("{}: {mistakes}", path.display())]
    Mistaken { path: PathBuf, mistakes: Mistakes },
}

/// The rules of the file as a whole. Those of a table are with the crate that owns it.
#[derive(Debug, thiserror::Error)]
pub enum BrokenRule {
    /// In the words of the TOML parser, or of serde.
    #[error("{0}")]
    Malformed(String),
    #[error("{why} (set by {variable})")]
    MalformedVariable { why: String, variable: String },
    #[error("there is no `{0}` to set")]
    NoPlaceForVariable(String),
    #[error("there is no such section")]
    UnknownSection,
    #[error("there is no such key; expected one of `{}`", .0.join("`, `"))]
    UnknownKey(Vec<&'static str>),
    #[error("expected one of {}", .0.join(", "))]
    UnknownPreset(Vec<String>),
    #[error("{}: {error}", path.display())]
    UnreadableFile { path: PathBuf, error: io::Error },
    #[error("excludes {0}")]
    BothFileAndValue(String),
    #[error("a name has letters, digits, `-`, `_` and `.`, and is not `default`")]
    BlocklistName,
    #[error("a name has letters, digits, `-`, `_` and `.`, and is no blocklist's")]
    ActionName,
    #[error("does not apply to this kind of action")]
    KeyOfAnotherKind,
}
