//! `rescind import`.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Context;
use rescind_audit::{Checked, import};
use rescind_journal::Create;
use rescind_schemas::setup::count;

use super::{
    archive_file::from_the_start,
    output::{Progress, json_line, safe},
};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// What `rescind export` wrote, compressed with gzip or not: `-` for standard input
    file: PathBuf,
    /// Print the summary as an object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let failure = || format!("cannot import {}", args.file.display());
    let file = open(&args.file).with_context(failure)?;
    // Before the journal is touched, or even made.
    let checked = Checked::read(from_the_start(&file)?).with_context(failure)?;

    let horizon = config.parties.horizon();
    rescind_journal::topics(&config.journal, horizon, Create::IfUnused).await?;
    let journal = rescind_journal::open(&config.journal, horizon).await?;
    let progress = Progress::of_a_job("Importing");
    let show = |done, total| progress.show(done, total);
    let imported = import(&journal, checked, from_the_start(&file)?, &show).await;
    progress.clear();
    let imported = imported.with_context(failure)?;
    rescind_processor::catch_up(&config.processing(&journal))
        .await
        .context(
            "the file is imported, but the journal is not reconciled yet; a processor will do that",
        )?;

    let mut out = io::stdout().lock();
    if args.json {
        json_line(&mut out, &imported)?;
        return Ok(ExitCode::SUCCESS);
    }
    let messages = count(
        imported.entries.0.get("received").copied().unwrap_or(0),
        "message",
    );
    let (from, at) = (
        safe(&imported.exported_from),
        imported.exported_at.seconds(),
    );
    if imported.already_there > 0 && imported.already_there == imported.entries.total() {
        writeln!(
            out,
            "The journal has this file already: {messages} of {from}, as of {at}."
        )?;
    } else {
        writeln!(out, "Imported {messages} of {from}, as of {at}.")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// It has to be read twice, so a pipe is copied to a temporary file.
fn open(path: &Path) -> io::Result<File> {
    let mut pipe: Box<dyn io::Read> = if path == Path::new("-") {
        Box::new(io::stdin().lock())
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            return Ok(file);
        }
        Box::new(file)
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut copy)?;
    Ok(copy)
}
