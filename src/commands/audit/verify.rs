//! `rescind audit --verify`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rescind_audit::{Alteration, History, KeyUse, Verification, Window};
use rescind_schemas::setup::count;

use super::timeline::clock;
use crate::commands::output::{Columns, Progress, Tone, exit_code, json_line, paint};

const LIMITS: &str = "\
Each signature is checked with the key stored beside it. Someone who replaced both shows only in the thumbprints:
compare them with the sender's own records. A message removed together with its outcome leaves no trace.";

pub async fn run(
    history: &History<'_>,
    window: Window,
    progress: &Progress,
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    let mut out = io::stdout().lock();
    let report = |alteration| {
        progress.clear();
        // Whoever stops reading must not turn a failure into a success.
        let _ = if as_json {
            json_line(&mut out, &alteration)
        } else {
            print_alteration(&mut out, &alteration)
        };
        Ok(())
    };
    let found = history.verify(window, report).await?;
    progress.clear();
    let printed = if as_json {
        json_line(&mut out, &found)
    } else {
        print(&mut out, &found)
    };
    exit_code(found.altered == 0, printed)
}

fn print_alteration(
    out: &mut impl Write,
    Alteration {
        id,
        time,
        place,
        problem,
    }: &Alteration,
) -> io::Result<()> {
    let id = id.map_or_else(|| "-".into(), |id| id.to_string());
    let place = place
        .map(|(partition, offset)| format!(" (received/{partition}, offset {offset})"))
        .unwrap_or_default();
    writeln!(
        out,
        "{}  {}  {id:28}  {problem}{place}",
        paint("ALTERED", Tone::Bad),
        clock(*time)
    )
}

fn print(out: &mut impl Write, found: &Verification) -> io::Result<()> {
    let (gap, tone) = if found.altered > 0 {
        ("\n", Tone::Bad)
    } else {
        ("", Tone::Good)
    };
    let verdict = format!(
        "{} verified, {} altered",
        count(found.verified, "signature"),
        count(found.altered, "record")
    );
    writeln!(out, "{gap}{}", paint(&verdict, tone))?;

    if !found.keys.is_empty() {
        writeln!(out)?;
        print_keys(out, &found.keys)?;
    }
    if !found.unsigned.is_empty() {
        writeln!(out, "\nWithout a signature to check:")?;
    }
    for (kind, number) in &found.unsigned {
        let why = match *kind {
            "global_revocations" => "the signature was that of a bearer, which is not stored",
            "redacted_sets" => "the signature covered a live token, which is not stored",
            "never_verified" => "rejected, or not yet verified; none has had an effect",
            "unreadable" => "the processor could not read them either",
            _ => "from authenticated clients, which sign nothing",
        };
        writeln!(out, "{number:>8}  {:18}  {why}", kind.replace('_', " "))?;
    }
    writeln!(out, "\n{}", paint(LIMITS, Tone::Faint))
}

fn print_keys(out: &mut impl Write, keys: &[KeyUse]) -> io::Result<()> {
    let header = [
        "FROM",
        "KEY'S THUMBPRINT (RFC 7638)",
        "MESSAGES",
        "FIRST (UTC)",
        "LAST (UTC)",
        "KID",
    ];
    let mut rows = vec![header.map(String::from)];
    for key in keys {
        rows.push([
            key.source.name().into(),
            key.thumbprint.clone(),
            format!("{:>8}", key.messages),
            clock(key.first),
            clock(key.last),
            key.kid.clone().unwrap_or_default(),
        ]);
    }
    let mut columns = Columns::new();
    for row in &rows {
        columns.fit(row);
    }
    for row in &rows {
        writeln!(out, "{}", columns.row(row, None))?;
    }
    Ok(())
}
