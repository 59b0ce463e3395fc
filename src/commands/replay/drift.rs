//! `rescind replay drift`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rescind_audit::{Deviation, Drift, DriftKind, History};
use rescind_schemas::setup::count;

use crate::commands::output::{Columns, Progress, Tone, exit_code, json_line, json_lines, paint};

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
    json_lines(out, &drift.deviations)?;
    let mut summary = serde_json::to_value(drift)?;
    summary["drifted"] = drift.deviations.len().into();
    json_line(out, &summary)
}

fn print(out: &mut impl Write, drift: &Drift, is_sound: bool) -> io::Result<()> {
    let mut columns = Columns::new();
    for deviation in &drift.deviations {
        columns.fit(&cells(deviation));
    }
    for deviation in &drift.deviations {
        writeln!(
            out,
            "{}",
            columns.row(&cells(deviation), Tone::Bad.in_column(0))
        )?;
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

fn cells(deviation: &Deviation) -> [String; 4] {
    let kind = match deviation.drift {
        DriftKind::Missing => "missing",
        DriftKind::Different => "different",
        DriftKind::Unexpected => "unexpected",
        DriftKind::Unreadable => "unreadable",
    };
    let key = deviation.key.to_string();
    match &deviation.anchor {
        Some(anchor) => [
            kind.into(),
            key,
            format!("{} {}", anchor.kind, anchor.id),
            anchor.issuer.to_string(),
        ],
        None => [kind.into(), key, String::new(), String::new()],
    }
}
