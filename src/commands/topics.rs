//! `rescind topics`: creates the journal's topics, and checks their settings.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rescind_journal::{Create, TopicReport};

use super::output::{exit_code, json_lines};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// Create nothing
    #[arg(long)]
    check: bool,
    /// Create topics that are gone from a journal which is in use. They come back empty
    #[arg(long, conflicts_with = "check")]
    recreate: bool,
    /// Print one object a line
    #[arg(long)]
    json: bool,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let create = match (args.check, args.recreate) {
        (true, _) => Create::Nothing,
        (false, false) => Create::IfUnused,
        (false, true) => Create::EvenIfLost,
    };
    let topics = rescind_journal::topics(&config.journal, config.parties.horizon(), create).await?;
    let mut out = io::stdout().lock();
    let printed = if args.json {
        json_lines(&mut out, &topics)
    } else {
        print(&mut out, &topics)
    };
    let is_unsafe = topics
        .iter()
        .flat_map(|topic| &topic.findings)
        .any(|finding| finding.fault);
    exit_code(!is_unsafe, printed)
}

fn print(out: &mut impl Write, topics: &[TopicReport]) -> io::Result<()> {
    let width = topics
        .iter()
        .map(|topic| topic.name.len())
        .max()
        .unwrap_or_default();
    writeln!(out, "{:width$}  PARTITIONS  REPLICAS  KEPT", "TOPIC")?;
    for topic in topics {
        let kept = topic
            .retention
            .map_or_else(|| "for ever".to_owned(), |span| span.to_string());
        let created = if topic.created { " (created)" } else { "" };
        writeln!(
            out,
            "{:width$}  {:>10}  {:>8}  {kept}{created}",
            topic.name, topic.partitions, topic.replicas
        )?;
        for finding in &topic.findings {
            writeln!(
                out,
                "  {}: {finding}",
                if finding.fault { "fault" } else { "warning" }
            )?;
        }
    }
    Ok(())
}
