//! `rescind release`: lifts holds, or undoes a message.

use std::{path::Path, process::ExitCode};

use rescind_schemas::MessageId;

use super::orders::{self, Intent};

#[derive(clap::Args)]
pub struct Args {
    /// Take back all that one message caused, and nothing else. `rescind audit` shows the ids
    #[arg(
        long,
        value_name = "MESSAGE_ID",
        group = "what",
        conflicts_with = "issuer"
    )]
    undo: Vec<MessageId>,
    #[command(flatten)]
    order: orders::Args,
}

pub async fn run(args: Args, file: Option<&Path>) -> anyhow::Result<ExitCode> {
    orders::run(args.order, Intent::Release { undos: &args.undo }, file).await
}
