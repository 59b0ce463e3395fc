//! One module for each subcommand.

mod demo;
mod init;
mod run;
mod topics;

use std::{path::Path, process::ExitCode};

use crate::config::Config;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a token permitted, revoked and refused, with nothing to set up
    Demo(demo::Args),
    /// Write a commented configuration
    Init(init::Args),
    /// Run the service: all four roles, or those named
    Run(run::Args),
    /// Create the journal's topics, and check their settings
    Topics(topics::Args),
}

impl Command {
    pub async fn run(self, file: Option<&Path>) -> anyhow::Result<ExitCode> {
        match self {
            Self::Demo(args) => demo::run(args).await,
            Self::Init(args) => init::run(&args, file),
            Self::Run(args) => run::run(args, Config::load(file)?).await,
            Self::Topics(args) => topics::run(&args, &Config::load(file)?).await,
        }
    }
}
