//! The `rescind` command: configuration, wiring and output. It holds no rule of the domain.

mod commands;
mod config;
#[cfg(test)]
mod generated;
mod listener;
#[cfg(test)]
mod reference;
mod service;
mod telemetry;
mod text;

use std::{io, path::PathBuf, process::ExitCode};

use clap::Parser;
use rescind_schemas::setup::{Mistake, Mistakes};

use crate::{
    commands::{Command, UsageError},
    config::ConfigError,
};

/// It gives freed pages back even while the process is idle, librdkafka's too.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Ends access within milliseconds of an identity provider saying so.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// The configuration file [default: rescind.toml]
    #[arg(
        long,
        short,
        global = true,
        env = "RESCIND_CONFIG",
        value_name = "FILE"
    )]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(code) => code,
        Err(error) if is_a_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rescind: {error:#}");
            ExitCode::from(if is_a_mistake(&error) { 2 } else { 1 })
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(cli.command.run(cli.config.as_deref()));
    // Whatever had to finish has; a thread that waits on a dead server must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// As when the output goes to `head`.
fn is_a_closed_pipe(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<io::Error>();
    error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// In the configuration or the flags, so that running it again cannot help.
fn is_a_mistake(error: &anyhow::Error) -> bool {
    error.is::<ConfigError>()
        || error.is::<Mistakes>()
        || error.is::<Mistake>()
        || error.is::<UsageError>()
}
