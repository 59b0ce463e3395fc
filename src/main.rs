//! The `rescind` command: configuration, wiring and output. It holds no rule of the domain.

mod commands;
mod config;
mod service;
mod telemetry;
mod text;

use std::{io, path::PathBuf, process::ExitCode};

use clap::Parser;

use crate::{commands::Command, config::ConfigError};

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
    let cli = Cli::parse();
    let result = tokio::runtime::Runtime::new()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| {
            let result = runtime.block_on(cli.command.run(cli.config.as_deref()));
            // Whatever had to finish has; a thread that waits on a dead server must not hold up the exit.
            runtime.shutdown_background();
            result
        });
    match result {
        Ok(code) => code,
        // As when the output goes to `head`.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("rescind: {error:#}");
            ExitCode::from(if error.is::<ConfigError>() { 2 } else { 1 })
        }
    }
}
