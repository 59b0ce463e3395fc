//! `rescind replay drift`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rescind_audit::{Drift, DriftKind, History};
use rescind_schemas::setup::count;

use crate::commands::output::{Columns, Progress, Tone, exit_code, json_line, paint};

pub async fn run(
    history: &History<'_>,
    settings: &rescind_blocklist::Config,
    progress: &Progress,
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    let drift = history.drift(&rescind_blocklist::open(settings)?).await?;
    progress.clear();
    let mut out = io::stdout().lock();
    let is_sound = drift.deviations.is_empty() && drift.incomplete_shards == 0;
    let printed = if as_json {
        print_json(&mut out, &drift)
    } else {
        print(&mut out, &drift, is_sound)
    };
    exit_code(is_sound, printed)
}

fn print_json(out: &mut impl Write, drift: &Drift) -> io::Result<()> {
    drift
        .deviations
        .iter()
        .try_for_each(|deviation| json_line(out, deviation))?;
    let mut summary = serde_json::to_value(drift)?;
    summary["drifted"] = drift.deviations.len().into();
    json_line(out, &summary)
}

fn print(out: &mut impl Write, drift: &Drift, is_sound: bool) -> io::Result<()> {
    let rows = drift.deviations.iter().map(|it| {
        let kind = match it.drift {
            DriftKind::Missing => "missing",
            DriftKind::Different => "different",
            DriftKind::Unexpected => "unexpected",
            DriftKind::Unreadable => "unreadable",
        };
        let anchor = it
            .anchor
            .as_ref()
            .map(|it| (format!("{} {}", it.kind, it.id), it.issuer.to_string()));
        let (subject, issuer) = anchor.unwrap_or_default();
        [kind.into(), it.key.to_string(), subject, issuer]
    });
    let mut columns = Columns::new();
    rows.clone().for_each(|row| columns.fit(&row));
    for row in rows {
        writeln!(out, "{}", columns.row(&row, Some((0, Tone::Bad))))?;
    }
    let Drift {
        matching,
        in_flight,
        incomplete_shards,
        deviations,
    } = drift;
    let summary = format!(
        "{} drifted, {matching} match the log, {in_flight} in flight",
        deviations.len()
    );
    let gap = if deviations.is_empty() { "" } else { "\n" };
    writeln!(
        out,
        "{gap}Entries: {}",
        paint(&summary, if is_sound { Tone::Good } else { Tone::Bad })
    )?;
    if *incomplete_shards > 0 {
        let shards = count(incomplete_shards, "shard");
        writeln!(
            out,
            "It is marked as incomplete in {shards}, so gates answer 503. A running projector mends that."
        )?;
    } else if !is_sound {
        writeln!(out, "To mend it: rescind replay rebuild --prefix NEW")?;
    }
    Ok(())
}
