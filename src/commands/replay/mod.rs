//! Running the log again: into a new blocklist, against a live one, or through today's configuration.

mod drift;
mod messages;
mod rebuild;

use std::process::ExitCode;

use anyhow::bail;
use rescind_audit::History;
use rescind_blocklist::StoreKind;
use rescind_schemas::setup::{Mistake, MistakeKind};

use super::{output::Progress, selection::Selection};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    mode: Mode,
    /// Print one object a line; the last is the summary
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Mode {
    /// Build a blocklist from the log under a new prefix, ready for a projector to take over
    Rebuild {
        /// One that no configured blocklist has
        #[arg(long)]
        prefix: String,
        /// Whose server to use [default: the one that the gate reads]
        #[arg(long, value_name = "NAME")]
        blocklist: Option<String>,
    },
    /// Compare a live blocklist with the log; fail if they differ
    Drift {
        /// [default: the one that the gate reads]
        #[arg(long, value_name = "NAME")]
        blocklist: Option<String>,
    },
    /// Show what today's configuration would make differently of the messages received
    Compare(Selection),
    /// Send rejected and unmatchable messages through again, or those that --outcome names
    Resend {
        /// Really send them. Without this, they are only listed
        #[arg(long)]
        send: bool,
        #[command(flatten)]
        selection: Selection,
    },
}

pub async fn run(args: Args, config: &Config) -> anyhow::Result<ExitCode> {
    let journal = rescind_journal::attach(&config.journal).await?;
    let progress = &Progress::new();
    let show = |done, total| progress.show(done, total);
    let history = &History::new(&journal, &show);
    let ended = match args.mode {
        Mode::Rebuild { prefix, blocklist } => {
            let settings = rescind_blocklist::Config {
                prefix,
                ..on_a_server(config, blocklist)?.clone()
            };
            rebuild::run(config, &journal, &settings, progress, args.json).await
        }
        Mode::Drift { blocklist } => {
            drift::run(
                history,
                on_a_server(config, blocklist)?,
                progress,
                args.json,
            )
            .await
        }
        Mode::Compare(selection) => {
            messages::compare(history, config, &selection.filter()?, progress, args.json).await
        }
        Mode::Resend { send, selection } => {
            messages::resend(
                history,
                config,
                selection.filter()?,
                send,
                progress,
                args.json,
            )
            .await
        }
    };
    // As itself, so that a closed pipe ends the command quietly.
    ended.map_err(|error| match error.downcast() {
        Ok(rescind_audit::Error::Output(error)) => error.into(),
        Ok(other) => other.into(),
        Err(other) => other,
    })
}

fn on_a_server(
    config: &Config,
    name: Option<String>,
) -> anyhow::Result<&rescind_blocklist::Config> {
    let name = name.as_deref().unwrap_or(config.gate_blocklist());
    match config.blocklists.get(name) {
        None => bail!(Mistake::new(
            "--blocklist",
            MistakeKind::no_such_table(&["blocklists"], name)
        )),
        Some(settings) if settings.kind == StoreKind::Memory => {
            bail!(
                "that blocklist is in each gate's memory, and is rebuilt from the log whenever the gate starts"
            )
        }
        Some(settings) => Ok(settings),
    }
}
