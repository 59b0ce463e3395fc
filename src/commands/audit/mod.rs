//! What arrived, from whom, why, and what it caused.

mod spreadsheet;
pub mod timeline;
mod verify;

use std::{
    io::{self, BufWriter, Write},
    process::ExitCode,
};

use rescind_audit::History;

use self::timeline::{Line, Printer};
use super::{
    output::{Progress, json_lines},
    selection::Selection,
};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// Check every stored signature again, offline; fail if a record was altered
    #[arg(long, conflicts_with_all = ["subject", "transmitter", "event", "outcome", "message", "jti", "txn", "csv"])]
    verify: bool,
    /// Print one object a line
    #[arg(long)]
    json: bool,
    /// Print CSV that is safe in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    selection: Selection,
}

pub async fn run(args: Args, config: &Config) -> anyhow::Result<ExitCode> {
    let filter = args.selection.filter()?;
    let journal = rescind_journal::attach(&config.journal).await?;
    let progress = Progress::new();
    let show = |done, total| progress.show(done, total);
    let history = History::new(&journal, &show);
    if args.verify {
        return verify::run(&history, filter.window, &progress, args.json).await;
    }
    let mut timeline = history.timeline(filter, &config.parties).await?;
    progress.clear();

    let mut out = BufWriter::new(io::stdout().lock());
    let mut printer = Printer::new();
    let mut is_empty = true;
    if args.csv {
        out.write_all(&spreadsheet::header()?)?;
    }
    while let page = timeline.page()?
        && !page.is_empty()
    {
        is_empty = false;
        if args.json {
            json_lines(&mut out, &page)?;
        } else if args.csv {
            out.write_all(&spreadsheet::rows(&page)?)?;
        } else {
            let lines = page.iter().map(|entry| Line::new(entry, false));
            printer.print(&mut out, &Vec::from_iter(lines))?;
        }
    }
    out.flush()?;
    if is_empty && !args.json && !args.csv {
        eprintln!("No message matches.");
    }
    Ok(ExitCode::SUCCESS)
}
