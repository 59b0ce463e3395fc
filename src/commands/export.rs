//! `rescind export`.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, bail, ensure};
use flate2::{Compression, write::GzEncoder};
use rescind_audit::{Exported, export, exported_from};
use rescind_journal::Journal;
use rescind_schemas::setup::count;

use super::{
    archive_file::from_the_start,
    output::{Progress, json_line, safe},
};
use crate::config::Config;

const ACTIVITY: &str = "Exporting";

#[derive(clap::Args)]
pub struct Args {
    /// Where to write it: `-` for standard output. A name that ends in .gz is compressed
    file: PathBuf,
    /// Print the summary as an object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let journal = rescind_journal::attach(&config.journal).await?;
    if args.file == Path::new("-") {
        // The summary goes to standard error, where a program must find nothing beside it.
        let progress = if args.json {
            Progress::new()
        } else {
            Progress::of_a_job(ACTIVITY)
        };
        let exported = write(&journal, config, io::stdout().lock(), &progress).await;
        // Unlike a listing, a backup that has not been read to its end is a failure.
        let exported = exported.map_err(|error| anyhow::anyhow!("{error}"))?;
        summarize(&mut io::stderr().lock(), &exported, args.json)?;
    } else {
        let name = args.file.display();
        let exported = write_file(&journal, config, &args.file).await;
        summarize(
            &mut io::stdout().lock(),
            &exported.with_context(|| format!("cannot export to {name}"))?,
            args.json,
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Under its name only once it is whole and on disk, so that a failure leaves the last backup.
async fn write_file(journal: &Journal, config: &Config, path: &Path) -> anyhow::Result<Exported> {
    // Through a link, not over it.
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
        bail!("it is not a file's name");
    };
    let earlier_journal = journal_of_earlier_export(&path)?;
    let mut file = tempfile::Builder::new()
        .prefix(name)
        .suffix(".partial")
        .tempfile_in(folder)?;
    let progress = Progress::of_a_job(ACTIVITY);
    let exported = if path
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
    {
        let mut compressed = GzEncoder::new(&mut file, Compression::fast());
        let exported = write(journal, config, &mut compressed, &progress).await?;
        compressed.finish()?;
        exported
    } else {
        write(journal, config, &mut file, &progress).await?
    };
    if let Some(earlier) = earlier_journal {
        ensure!(
            exported.entries.total() > 0 || earlier == journal.identity().await?,
            "it is the backup of another journal, and this one is empty; is its volume mounted?"
        );
    }
    file.as_file().sync_all()?;
    file.persist(&path)?;
    File::open(folder)?.sync_all()?;
    Ok(exported)
}

/// Only an export may be replaced: a slip must not cost the journal's own file, or the configuration.
fn journal_of_earlier_export(path: &Path) -> anyhow::Result<Option<String>> {
    let Ok(metadata) = path.metadata() else {
        return Ok(None);
    };
    ensure!(
        metadata.is_file(),
        "it is not a file; name one, or `-` for standard output"
    );
    if metadata.len() == 0 {
        return Ok(None);
    }
    match exported_from(from_the_start(&File::open(path)?)?) {
        Ok(journal) => Ok(Some(journal)),
        Err(_) => bail!("it exists, and is no earlier export; name another file, or remove it"),
    }
}

async fn write(
    journal: &Journal,
    config: &Config,
    out: impl Write,
    progress: &Progress,
) -> anyhow::Result<Exported> {
    let show = |done, total| progress.show(done, total);
    let exported = export(
        journal,
        &config.projector.accept_missing,
        BufWriter::new(out),
        &show,
    )
    .await;
    progress.clear();
    Ok(exported?)
}

fn summarize(out: &mut impl Write, exported: &Exported, as_json: bool) -> io::Result<()> {
    if as_json {
        return json_line(out, exported);
    }
    let messages = exported.entries.0.get("received").copied().unwrap_or(0);
    writeln!(
        out,
        "Exported {}, with their outcomes and commands.",
        count(messages, "message")
    )?;
    for loss in &exported.losses {
        writeln!(
            out,
            "warning: {}; an import will need `rescind reconcile --accept`",
            safe(loss)
        )?;
    }
    Ok(())
}
