use std::{path::Path, process::ExitCode};

use rescind_schemas::MessageId;
use serde_json::json;

use super::orders;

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
    orders::run(args.order, json!({"action": "release"}), &args.undo, file).await
}
