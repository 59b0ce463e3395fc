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
    let events = |entry: &Entry| 0..entry.events.len().max(1);
    written(
        entries
            .iter()
            .flat_map(|entry| events(entry).map(move |index| row(entry, entry.events.get(index)))),
    )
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
    safe(text)
        .split_inclusive(';')
        .map(|part| {
            if is_formula(part) {
                format!("'{part}")
            } else {
                part.into()
            }
        })
        .collect()
}

fn written(rows: impl IntoIterator<Item = [String; 17]>) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.into_iter()
        .try_for_each(|row| writer.write_record(row))?;
    Ok(writer.into_inner()?)
}
