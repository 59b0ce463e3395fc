//! Entries as CSV: one row for each event, and no cell that a spreadsheet would run.

use rescind_audit::{Entry, Happening};

use super::timeline::effects;
use crate::commands::output::safe;

const HEADER: [&str; 17] = [
    "time",
    "message",
    "source",
    "event",
    "event_time",
    "subject",
    "operator",
    "reason",
    "outcome",
    "cause",
    "detail",
    "effects",
    "repeat",
    "resent",
    "undone_by",
    "jti",
    "txn",
];

pub fn header() -> anyhow::Result<Vec<u8>> {
    written([HEADER.map(String::from)])
}

pub fn rows(entries: &[Entry]) -> anyhow::Result<Vec<u8>> {
    let mut rows = Vec::new();
    for entry in entries {
        rows.push(row(entry, entry.events.first()));
        for event in entry.events.iter().skip(1) {
            rows.push(row(entry, Some(event)));
        }
    }
    written(rows)
}

fn row(entry: &Entry, event: Option<&Happening>) -> [String; 17] {
    let cells = [
        Some(entry.time.to_string()),
        Some(entry.id.to_string()),
        entry.source.as_ref().map(ToString::to_string),
        event.map(|event| event.name.clone()),
        event.map(|event| event.at.to_string()),
        event.map(|event| event.about.clone()),
        event.and_then(|event| event.operator.clone()),
        event.and_then(|event| event.reason.clone()),
        Some(entry.outcome.into()),
        entry
            .cause
            .map(|cause| event.map_or(cause, |event| event.cause).name().into()),
        entry.detail.clone(),
        Some(effects(&entry.effects)),
        Some(entry.repeat.to_string()),
        Some(entry.resent.to_string()),
        entry.undone_by.map(|undo| undo.to_string()),
        entry.jti.clone(),
        entry.txn.clone(),
    ];
    cells.map(|cell| inert(&cell.unwrap_or_default()))
}

/// A formula gets an apostrophe: also after a `;`, at which spreadsheets in many countries start a new cell.
fn inert(text: &str) -> String {
    let is_formula = |part: &str| {
        part.trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    let mut inert = String::new();
    for part in safe(text).split_inclusive(';') {
        if is_formula(part) {
            inert.push('\'');
        }
        inert.push_str(part);
    }
    inert
}

fn written(rows: impl IntoIterator<Item = [String; 17]>) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row)?;
    }
    Ok(writer.into_inner()?)
}
