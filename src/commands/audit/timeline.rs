//! Entries for a person: one aligned line for each event, and below it why it came and what it caused.

use std::{
    io::{self, Write},
    time::Duration,
};

use rescind_audit::{Effect, Entry};
use rescind_schemas::{Cause, Kind, Millis};

use crate::commands::output::{Columns, Tone, paint, safe};

const HEADER: [&str; 6] = [
    "TIME (UTC)",
    "FROM",
    "EVENT",
    "SUBJECT",
    "OUTCOME",
    "MESSAGE",
];
const INDENT: &str = "                     ";
/// JSON and CSV have every text whole.
const LONGEST: usize = 300;

/// An entry, with the word for what became of it.
pub struct Line<'a> {
    entry: &'a Entry,
    outcome: String,
    tone: Tone,
}

/// Its columns keep their widths from one page to the next, unless they have to grow.
pub struct Printer {
    columns: Columns<6>,
    has_header: bool,
}

impl Printer {
    pub fn new() -> Self {
        let mut columns = Columns::new();
        columns.fit(&HEADER);
        Self {
            columns,
            has_header: false,
        }
    }

    pub fn print(&mut self, out: &mut impl Write, lines: &[Line<'_>]) -> io::Result<()> {
        for row in lines.iter().flat_map(Line::rows) {
            self.columns.fit(&row);
        }
        if !self.has_header {
            self.has_header = true;
            writeln!(
                out,
                "{}",
                paint(&self.columns.row(&HEADER, None), Tone::Faint)
            )?;
        }
        for line in lines {
            for row in line.rows() {
                writeln!(out, "{}", self.columns.row(&row, line.tone.in_column(4)))?;
            }
            if line.entry.repeat && line.entry.outcome == "applied" {
                continue;
            }
            for remark in remarks(line.entry) {
                writeln!(
                    out,
                    "{INDENT}{}",
                    paint(&safe(&shortened(&remark)), Tone::Faint)
                )?;
            }
        }
        Ok(())
    }
}

impl<'a> Line<'a> {
    /// `refuses` says that the entry is why the token in question is refused.
    pub fn new(entry: &'a Entry, refuses: bool) -> Self {
        let (word, tone) = match entry.outcome {
            _ if refuses => ("refuses it", Tone::Bad),
            _ if entry.undone_by.is_some() => ("undone", Tone::Faint),
            "applied" if entry.repeat => ("repeat", Tone::Faint),
            "applied" => ("applied", Tone::Good),
            "rejected" => ("rejected", Tone::Bad),
            "no_effect" => ("no effect", Tone::Faint),
            other => (other, Tone::Wary),
        };
        let outcome = match word {
            "repeat" => word.into(),
            _ if entry.repeat => format!("{word}, repeat"),
            _ if entry.resent => format!("{word}, resent"),
            _ => word.into(),
        };
        Self {
            entry,
            outcome,
            tone,
        }
    }

    /// One for each event. Only the first tells of the message.
    fn rows(&self) -> Vec<[String; 6]> {
        let entry = self.entry;
        let source = entry.source.as_ref().map_or("-", |source| source.name());
        let mut rows = vec![[
            clock(entry.time),
            source.into(),
            "-".into(),
            "-".into(),
            self.outcome.clone(),
            entry.id.to_string(),
        ]];
        rows.resize(entry.events.len().max(1), Default::default());
        for ([_, _, name, subject, ..], event) in rows.iter_mut().zip(&entry.events) {
            *name = shortened(&event.name);
            *subject = shortened(&event.about);
        }
        rows
    }
}

pub fn clock(time: Millis) -> String {
    time.seconds()
        .to_string()
        .replace('T', " ")
        .replace('Z', "")
}

/// What an entry caused, or why it caused nothing.
pub fn consequence(entry: &Entry) -> String {
    let mut parts = Vec::new();
    if !entry.effects.is_empty() {
        parts.push(effects(&entry.effects));
    }
    if let Some(cause) = entry.cause.filter(|cause| *cause != Cause::Enforced) {
        parts.push(cause.name().into());
    }
    parts.extend(entry.detail.clone());
    parts.join(": ")
}

/// Such as `user jane: sessions ended, disabled`.
pub fn effects(all: &[Effect]) -> String {
    let has_several_issuers = all.iter().any(|effect| effect.issuer != all[0].issuer);
    let share_a_subject = |one: &Effect, other: &Effect| {
        one.issuer == other.issuer && one.kind == other.kind && one.id == other.id
    };
    let mut parts = Vec::new();
    for effects in all.chunk_by(share_a_subject) {
        let Effect {
            issuer, kind, id, ..
        } = &effects[0];
        let subject = match kind {
            Kind::Issuer => format!("everything from {issuer}"),
            _ if has_several_issuers => format!("{kind} {id} at {issuer}"),
            _ => format!("{kind} {id}"),
        };
        let described = Vec::from_iter(effects.iter().map(describe));
        parts.push(format!("{subject}: {}", described.join(", ")));
    }
    parts.join("; ")
}

fn describe(effect: &Effect) -> String {
    let mut words = effect.effect.replace('_', " ");
    if let Some(value) = &effect.value {
        words += &format!(" {value}");
    }
    if !effect.narrowed_by.is_empty() {
        let kinds = Vec::from_iter(effect.narrowed_by.iter().map(|kind| kind.name()));
        words += &format!(" (narrowed by {})", kinds.join(" and "));
    }
    words
}

/// The lines below an entry's own.
fn remarks(entry: &Entry) -> Vec<String> {
    let mut remarks = Vec::new();
    for event in &entry.events {
        let mut parts = Vec::new();
        if let Some(reason) = &event.reason {
            parts.push(format!("“{reason}”"));
        }
        if let Some(operator) = &event.operator {
            parts.push(format!("by {operator}"));
        }
        if (event.at.0 - entry.time.seconds().0).abs() > 60 {
            parts.push(format!("happened at {}", clock(event.at.millis())));
        }
        remarks.push(parts.join(" "));
    }
    let consequence = consequence(entry);
    if !consequence.is_empty() {
        remarks.push(format!("→ {consequence}"));
    }
    let jti = entry.jti.iter().map(|jti| format!("jti {jti}"));
    let txn = entry.txn.iter().map(|txn| format!("txn {txn}"));
    remarks.push(Vec::from_iter(jti.chain(txn)).join(", "));
    if let Some(time) = entry.processed_at
        && time.since(entry.time) > Duration::from_secs(30)
    {
        remarks.push(format!("processed only at {}", clock(time)));
    }
    if let Some(undo) = entry.undone_by {
        remarks.push(format!("undone by {undo}"));
    }
    remarks.retain(|remark| !remark.is_empty());
    remarks
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}
