//! Who is blocked now, by whom and since when.

use std::{
    io::{self, BufWriter, Write},
    process::ExitCode,
};

use rescind_audit::{Block, History};
use rescind_schemas::Millis;

use super::{
    audit::timeline::clock,
    output::{Columns, Progress, Tone, json_line, paint},
};
use crate::config::Config;

const HEADER: [&str; 7] = [
    "SINCE (UTC)",
    "ISSUER",
    "SUBJECT",
    "HOLD",
    "BY",
    "MESSAGE",
    "REASON",
];

#[derive(clap::Args)]
pub struct Args {
    /// Print one object a line
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let journal = rescind_journal::attach(&config.journal).await?;
    let progress = Progress::new();
    let show = |done, total| progress.show(done, total);
    let history = History::new(&journal, &show);
    let unprocessed = history.unprocessed().await?;
    let blocks = history.blocks(&config.parties, Millis::now()).await?;
    progress.clear();

    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        for block in &blocks {
            json_line(&mut out, block)?;
        }
    } else if blocks.is_empty() {
        eprintln!("Nobody is blocked.");
    } else {
        print(&mut out, &blocks)?;
    }
    out.flush()?;
    if unprocessed > 0 {
        eprintln!(
            "note: the processor has yet to reach {unprocessed} of the messages; they do not count"
        );
    }
    Ok(ExitCode::SUCCESS)
}

fn print(out: &mut impl Write, blocks: &[Block]) -> io::Result<()> {
    let mut columns = Columns::new();
    columns.fit(&HEADER);
    for block in blocks {
        columns.fit(&cells(block));
    }
    writeln!(out, "{}", paint(&columns.row(&HEADER, None), Tone::Faint))?;
    for block in blocks {
        writeln!(
            out,
            "{}",
            columns.row(&cells(block), Tone::Bad.in_column(3))
        )?;
    }
    Ok(())
}

fn cells(block: &Block) -> [String; 7] {
    let by = match &block.operator {
        Some(operator) => format!("{} ({operator})", block.source.name()),
        None => block.source.name().into(),
    };
    [
        clock(block.since.millis()),
        block.issuer.clone(),
        format!("{} {}", block.kind, block.id),
        block.hold.words().into(),
        by,
        block.message.to_string(),
        block.reason.clone().unwrap_or_default(),
    ]
}
