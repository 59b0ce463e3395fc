//! `rescind reconcile`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{Context, ensure};
use rescind_audit::{Reconciliation, reconcile};
use rescind_journal::{Journal, Positions, WaitingRoom};
use rescind_processor::{Accepted, Mode, accept_losses};
use rescind_schemas::{Topic, setup::count};
use serde::Serialize;

use super::output::{Progress, exit_code, json_line, safe};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// Write nothing, and fail if anything differs
    #[arg(long)]
    check: bool,
    /// Also give up on what cannot be mended, so that gates decide again without it
    #[arg(long, conflicts_with = "check")]
    accept: bool,
    /// Print the result as an object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    found: Reconciliation,
    mended: bool,
    /// The losses that keep gates from deciding.
    open_losses: Vec<String>,
    /// What `projector.accept_missing` lacks for a rebuild, since `holds` no longer starts at zero.
    accept_missing: Positions,
    #[serde(skip_serializing_if = "Option::is_none")]
    accepted: Option<Accepted>,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let journal = rescind_journal::attach(&config.journal).await?;
    let backlog = WaitingRoom::read(&journal).await?.backlog;
    ensure!(
        !backlog.is_importing(),
        "an import has not finished: run `rescind import` again"
    );
    let mode = if args.check {
        Mode::Check
    } else {
        Mode::Upkeep
    };
    let (context, blocklists) = (config.processing(&journal), config.shared_blocklists()?);
    let progress = Progress::of_a_job("Comparing");
    let found = reconcile(
        &journal,
        context.clone(),
        &blocklists,
        mode,
        &|done, total| progress.show(done, total),
    )
    .await;
    progress.clear();
    let found = found?;

    let mut accepted = None;
    if args.accept {
        let journals = other_journals(&journal, config).await?;
        let given_up = accept_losses(&context, &found.journal.losses, journals).await;
        accepted =
            Some(given_up.context("cannot write to the journal; this needs a processor's rights")?);
    }
    let open_losses = WaitingRoom::read(&journal)
        .await?
        .backlog
        .losses()
        .values()
        .cloned()
        .collect();
    let mut accept_missing = journal.starts(&[Topic::Holds]).await?;
    accept_missing
        .retain(|lane, start| *start > *config.projector.accept_missing.get(lane).unwrap_or(&0));
    let report = Report {
        mended: !args.check && !found.differences().is_empty(),
        found,
        open_losses,
        accept_missing,
        accepted,
    };

    let mut blocklists = report.found.blocklists.values();
    let is_sound = report.found.remarks().is_empty()
        && blocklists.all(|blocklist| blocklist.not_compared.is_none());
    let has_passed = report.open_losses.is_empty()
        && report.accept_missing.is_empty()
        && (args.accept || is_sound)
        && (report.mended || report.found.differences().is_empty());
    let mut out = io::stdout().lock();
    let printed = if args.json {
        json_line(&mut out, &report)
    } else {
        print(&mut out, &report)
    };
    exit_code(has_passed, printed)
}

/// Those that the blocklists were built from.
async fn other_journals(journal: &Journal, config: &Config) -> anyhow::Result<Vec<String>> {
    let (ours, mut others) = (journal.identity().await?, Vec::new());
    for store in config.shared_blocklists()?.values() {
        for checkpoint in store.checkpoints().await? {
            let theirs = &checkpoint.journal;
            if !theirs.is_empty() && *theirs != ours && !others.contains(theirs) {
                others.push(theirs.clone());
            }
        }
    }
    Ok(others)
}

fn print(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let (differences, remarks) = (report.found.differences(), report.found.remarks());
    let messages = count(report.found.journal.messages, "message");
    match (differences.is_empty(), report.mended) {
        (true, _) => writeln!(out, "Compared {messages}, and found nothing to mend.")?,
        (false, true) => writeln!(out, "Compared {messages}, and mended:")?,
        (false, false) => writeln!(out, "Compared {messages}. `rescind reconcile` would mend:")?,
    }
    for difference in &differences {
        writeln!(out, "  {}", safe(difference))?;
    }
    for remark in &remarks {
        writeln!(out, "Cannot be mended: {}", safe(remark))?;
    }
    for loss in &report.open_losses {
        writeln!(out, "Gates answer 503, since {}.", safe(loss))?;
    }
    if !report.accept_missing.is_empty() {
        let starts = report
            .accept_missing
            .iter()
            .map(|(lane, start)| format!("{lane} = {start}"));
        let setting = Vec::from_iter(starts).join(", ");
        writeln!(
            out,
            "`holds` has lost its first entries. Once they are written again, set projector.accept_missing = {{ {setting} }}"
        )?;
    }
    let Some(accepted) = &report.accepted else {
        for (name, blocklist) in &report.found.blocklists {
            if let Some(why) = &blocklist.not_compared {
                writeln!(
                    out,
                    "The blocklist `{name}` was not compared: {}",
                    safe(why)
                )?;
            }
        }
        if !report.open_losses.is_empty() || !report.found.journal.losses.is_empty() {
            writeln!(
                out,
                "Have the senders repeat what they can, then run: rescind reconcile --accept"
            )?;
        }
        return Ok(());
    };
    let mut given_up = accepted.losses.clone();
    if accepted.messages > 0 {
        given_up.push(format!(
            "{} for a sender or an issuer that is not configured",
            count(accepted.messages, "message")
        ));
    }
    if accepted.entries_of_a_later_release > 0 {
        given_up.push(format!(
            "{} of a later release",
            count(accepted.entries_of_a_later_release, "message")
        ));
    }
    given_up.extend(
        accepted
            .journals
            .iter()
            .map(|other| format!("what only the journal {other} has")),
    );
    if given_up.is_empty() {
        writeln!(out, "There was nothing to accept.")?;
    }
    for what in given_up {
        writeln!(out, "Given up: {}", safe(&what))?;
    }
    Ok(())
}
