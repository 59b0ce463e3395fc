use std::{
    fs::OpenOptions,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    process::ExitCode,
};

use anyhow::{Context, bail};
use rescind_schemas::Digest;

use crate::config::DEFAULT_FILE;

#[derive(clap::Args)]
pub struct Args {
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, file: Option<&Path>) -> anyhow::Result<ExitCode> {
    let path = file.unwrap_or(Path::new(DEFAULT_FILE));
    let toml = include_str!("init.toml")
        .replace("PUSH_SECRET", &Digest::random().to_string())
        .replace("CLIENT_SECRET", &Digest::random().to_string());
    let mut options = OpenOptions::new();
    match options.write(true).create(true).truncate(true).create_new(!args.force).mode(0o600).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} exists; --force replaces it", path.display())
        }
        opened => {
            opened.and_then(|mut file| file.write_all(toml.as_bytes())).with_context(|| path.display().to_string())?
        }
    }
    writeln!(io::stdout(), "Wrote {}. Put your provider in it, then: rescind doctor, rescind run", path.display())?;
    Ok(ExitCode::SUCCESS)
}
