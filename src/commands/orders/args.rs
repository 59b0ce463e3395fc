//! The flags that `revoke` and `release` share.

use rescind_schemas::{MessageId, Reaction};

use super::{api, targets::Targets};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    pub(super) targets: Targets,
    /// Take each id letter for letter, even if it looks like a mistake
    #[arg(long)]
    pub(super) exact: bool,
    /// Why, for the audit
    #[arg(long, value_name = "TEXT")]
    pub(super) reason: String,
    /// Who, for the audit
    #[arg(long, value_name = "NAME", env = "USER")]
    pub(super) operator: Option<String>,
    /// Return once it is enforced, and fail if it is not
    #[arg(long)]
    pub(super) wait: bool,
    /// Check everything, show who would be hit, and change nothing
    #[arg(long, conflicts_with = "wait")]
    pub(super) dry_run: bool,
    /// Print one object a line
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) connection: api::Args,
}

#[derive(Clone, Copy)]
pub enum Intent<'a> {
    Revoke(Reaction),
    Release { undos: &'a [MessageId] },
}
