//! Entries for a person: one aligned line for each event, and below it why it came and what it caused.

use std::{
    io::{self, Write},
    time::Duration,
};

use rescind_audit::{Effect, Entry, Happening};
use rescind_schemas::{Kind, Millis};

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

    /// Each entry comes with whether it refuses the token in question.
    pub fn print<'a>(
        &mut self,
        out: &mut impl Write,
        entries: impl Iterator<Item = (&'a Entry, bool)>,
    ) -> io::Result<()> {
        let entries: Vec<_> = entries
            .map(|(entry, refuses)| (entry, outcome(entry, refuses)))
            .collect();
        for (entry, (outcome, _)) in &entries {
            rows(entry, outcome).for_each(|row| self.columns.fit(&row));
        }
        if !std::mem::replace(&mut self.has_header, true) {
            writeln!(
                out,
                "{}",
                paint(&self.columns.row(&HEADER, None), Tone::Faint)
            )?;
        }
        for (entry, (outcome, tone)) in &entries {
            for row in rows(entry, outcome) {
                writeln!(out, "{}", self.columns.row(&row, Some((4, *tone))))?;
            }
            for remark in remarks(entry)
                .iter()
                .filter(|_| !entry.repeat || entry.outcome != "applied")
            {
                writeln!(
                    out,
                    "{INDENT}{}",
                    paint(&safe(&shortened(remark)), Tone::Faint)
                )?;
            }
        }
        Ok(())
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
    let cause = entry
        .cause
        .map(|cause| cause.name())
        .filter(|cause| *cause != "enforced");
    let parts = [
        Some(effects(&entry.effects)).filter(|it| !it.is_empty()),
        cause.map(String::from),
        entry.detail.clone(),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(": ")
}

/// Such as `user jane: sessions ended, disabled`.
pub fn effects(all: &[Effect]) -> String {
    let is_spread = all.iter().any(|effect| effect.issuer != all[0].issuer);
    let on_one = |effects: &[Effect]| {
        let Effect {
            issuer, kind, id, ..
        } = &effects[0];
        let anchor = match kind {
            Kind::Issuer => format!("everything from {issuer}"),
            _ if is_spread => format!("{kind} {id} at {issuer}"),
            _ => format!("{kind} {id}"),
        };
        format!(
            "{anchor}: {}",
            effects.iter().map(effect).collect::<Vec<_>>().join(", ")
        )
    };
    let anchors = all.chunk_by(|one, other| {
        (&one.issuer, one.kind, &one.id) == (&other.issuer, other.kind, &other.id)
    });
    anchors.map(on_one).collect::<Vec<_>>().join("; ")
}

fn effect(effect: &Effect) -> String {
    let kinds: Vec<_> = effect.narrowed_by.iter().map(|kind| kind.name()).collect();
    let value = effect
        .value
        .as_ref()
        .map(|value| format!(" {value}"))
        .unwrap_or_default();
    let narrowed = if kinds.is_empty() {
        String::new()
    } else {
        format!(" (narrowed by {})", kinds.join(" and "))
    };
    format!("{}{value}{narrowed}", effect.effect.replace('_', " "))
}

fn outcome(entry: &Entry, refuses: bool) -> (String, Tone) {
    let (word, tone) = match entry.outcome {
        _ if refuses => ("refuses it", Tone::Bad),
        _ if entry.undone_by.is_some() => ("undone", Tone::Faint),
        "applied" if entry.repeat => return ("repeat".into(), Tone::Faint),
        "applied" => ("applied", Tone::Good),
        "rejected" => ("rejected", Tone::Bad),
        "no_effect" => ("no effect", Tone::Faint),
        other => (other, Tone::Wary),
    };
    let again = [(entry.repeat, ", repeat"), (entry.resent, ", resent")]
        .into_iter()
        .find(|(is_so, _)| *is_so);
    (
        format!("{word}{}", again.map_or("", |(_, text)| text)),
        tone,
    )
}

fn rows<'a>(entry: &'a Entry, outcome: &'a str) -> impl Iterator<Item = [String; 6]> {
    let said = |event: Option<&Happening>| {
        event.map_or(("-".into(), "-".into()), |it| {
            (shortened(&it.name), shortened(&it.about))
        })
    };
    let (source, (name, about)) = (
        entry.source.as_ref().map_or("-", |it| it.name()),
        said(entry.events.first()),
    );
    let first = [
        clock(entry.time),
        source.into(),
        name,
        about,
        outcome.into(),
        entry.id.to_string(),
    ];
    let further = entry.events.iter().skip(1).map(move |event| {
        let (name, about) = said(Some(event));
        [
            String::new(),
            String::new(),
            name,
            about,
            String::new(),
            String::new(),
        ]
    });
    std::iter::once(first).chain(further)
}

fn remarks(entry: &Entry) -> Vec<String> {
    let mut remarks = Vec::new();
    for event in &entry.events {
        let is_dated_otherwise = (event.at.0 - entry.time.seconds().0).abs() > 60;
        let parts = [
            event.reason.as_ref().map(|reason| format!("“{reason}”")),
            event
                .operator
                .as_ref()
                .map(|operator| format!("by {operator}")),
            is_dated_otherwise.then(|| format!("happened at {}", clock(event.at.millis()))),
        ];
        remarks.push(parts.into_iter().flatten().collect::<Vec<_>>().join(" "));
    }
    remarks.extend(
        Some(consequence(entry))
            .filter(|it| !it.is_empty())
            .map(|it| format!("→ {it}")),
    );
    let senders_ids = [("jti", &entry.jti), ("txn", &entry.txn)]
        .into_iter()
        .filter_map(|(name, id)| Some(format!("{name} {}", id.as_ref()?)));
    remarks.push(Vec::from_iter(senders_ids).join(", "));
    let late = entry
        .processed_at
        .filter(|time| time.since(entry.time) > Duration::from_secs(30));
    remarks.extend(late.map(|time| format!("processed only at {}", clock(time))));
    remarks.extend(entry.undone_by.map(|undo| format!("undone by {undo}")));
    remarks.retain(|remark| !remark.is_empty());
    remarks
}

fn shortened(text: &str) -> String {
    text.char_indices()
        .nth(LONGEST)
        .map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}
