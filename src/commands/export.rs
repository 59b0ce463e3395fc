//! `rescind export`.

use std::{
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, ensure};
use flate2::{Compression, write::GzEncoder};
use rescind_audit::{Exported, export};
use rescind_journal::Journal;
use tempfile::NamedTempFile;

use super::output::{Progress, count, json_line, safe};
use crate::config::Config;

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
        let exported = write(&journal, config, io::stdout().lock()).await;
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
    let path = std::path::absolute(path)?;
    // Renaming over a device or a pipe would replace it.
    ensure!(
        !path.exists() || path.is_file(),
        "it is not a file; name one, or `-` for standard output"
    );
    let folder = path.parent().context("it is not a file's name")?;
    let mut file = NamedTempFile::new_in(folder)?;
    let exported = if path.extension().is_some_and(|extension| extension == "gz") {
        let mut compressed = GzEncoder::new(&mut file, Compression::fast());
        let exported = write(journal, config, &mut compressed).await?;
        compressed.finish()?;
        exported
    } else {
        write(journal, config, &mut file).await?
    };
    file.as_file().sync_all()?;
    file.persist(&path)?;
    std::fs::File::open(folder)?.sync_all()?;
    Ok(exported)
}

async fn write(journal: &Journal, config: &Config, out: impl Write) -> anyhow::Result<Exported> {
    let progress = Progress::of_a_job("Exporting");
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
