//! `rescind replay compare` and `rescind replay resend`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::bail;
use rescind_audit::{Change, Entry, Filter, History};
use rescind_schemas::setup::count;

use crate::{
    commands::{
        audit::timeline::{clock, consequence},
        output::{Progress, Tone, json_line, paint, safe},
        usage::UsageError,
    },
    config::Config,
};

pub async fn compare(
    history: &History<'_>,
    config: &Config,
    filter: &Filter,
    progress: &Progress,
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    let compared = history
        .compare(filter, &config.parties, |change| {
            print(&change, progress, as_json)
        })
        .await?;
    progress.clear();
    let mut out = io::stdout().lock();
    if as_json {
        json_line(&mut out, &compared)?;
    } else {
        let different = count(compared.different, "message");
        let same = compared.same;
        writeln!(
            out,
            "{different} would differ, {same} would not, and {} cannot be verified.",
            compared.unverifiable
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn resend(
    history: &History<'_>,
    config: &Config,
    mut filter: Filter,
    send: bool,
    progress: &Progress,
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    if filter.outcomes.is_empty() {
        filter.outcomes = vec!["rejected".into(), "unmatchable".into()];
    }
    let repeats_effects = filter
        .outcomes
        .iter()
        .any(|name| name == "applied" || name == "enforced");
    if repeats_effects && filter.window.since.is_none() && filter.messages.is_empty() {
        bail!(UsageError::ResendingEverything);
    }
    // Whoever stops reading must not cut the sending short.
    let report = |change| {
        print(&change, progress, as_json).or_else(|error| if send { Ok(()) } else { Err(error) })
    };
    let resent = history
        .resend(&filter, &config.parties, send, report)
        .await?;
    progress.clear();

    let mut out = io::stdout().lock();
    if as_json {
        let mut summary = serde_json::to_value(&resent)?;
        summary["sent"] = send.into();
        json_line(&mut out, &summary)?;
        return Ok(ExitCode::SUCCESS);
    }
    let messages = count(resent.messages, "message");
    let verb = if send { "sent" } else { "would be sent" };
    writeln!(
        out,
        "{messages} {verb} again, {} would still fail, {} withheld.",
        resent.still_failing, resent.withheld
    )?;
    if !send && resent.messages > 0 {
        writeln!(
            out,
            "Once the processors run with this configuration, add --send."
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

fn print(change: &Change, progress: &Progress, as_json: bool) -> io::Result<()> {
    progress.clear();
    let mut out = io::stdout().lock();
    if as_json {
        return json_line(&mut out, change);
    }
    let Change { then, today } = change;
    let source = then.source.as_ref().map_or("-", |source| source.name());
    let event = then.events.first().or(today.events.first());
    let event = event.map_or_else(
        || "-".into(),
        |event| format!("{}  {}", event.name, event.about),
    );
    writeln!(
        out,
        "{}  {}  {}",
        clock(then.time),
        safe(&format!("{source}  {event}")),
        then.id
    )?;
    let is_only_duration = consequence(then) == consequence(today);
    let line = |entry: &Entry| {
        let mut line = format!(
            "{:9}  {}",
            entry.outcome.replace('_', " "),
            safe(&consequence(entry))
        );
        let until = entry.effects.iter().filter_map(|effect| effect.until).max();
        if is_only_duration && let Some(until) = until {
            line += &format!(", kept until {}", clock(until.millis()));
        }
        line
    };
    writeln!(
        out,
        "  {}\n  today  {}\n",
        paint(&format!("then   {}", line(then)), Tone::Faint),
        line(today)
    )
}
