//! A file of targets, as a person, a spreadsheet or an HR system saves it.
//!
//! Every line below the header becomes a row, a named error, or is counted as left out by `--where`.
//! None is dropped in silence, since that would be a leaver who keeps their access. Identifiers are
//! passed on as they stand: the orders API cleans them, as it does all others.

mod error;
mod layout;
mod selection;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};

use rescind_schemas::{Kind, MessageId};

use self::{
    error::MAX_ROWS,
    layout::{Layout, SubjectColumn, shortened},
    selection::{comparable, kind_named},
    table::{Cells, Cursor, UnclosedQuote},
};
pub use self::{
    error::{FileError, RowError},
    selection::{Condition, Pick, Selection},
};
use crate::identifier;

/// What a file names.
#[derive(Debug)]
pub struct Listing {
    pub rows: Vec<Row>,
    /// What was skipped, in words.
    pub notes: Vec<String>,
}

#[derive(Debug)]
pub struct Row {
    pub line: usize,
    pub item: Result<Item, RowError>,
}

/// The members of one order that a row gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Item {
    pub subject: Subject,
    pub issuer: Option<String>,
    pub reason: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Identifier {
        kind: Kind,
        id: String,
    },
    /// A message to undo.
    Message(MessageId),
}

/// Whether the characters beyond ASCII are known to be the ones that were saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decoding {
    Certain,
    Guessed,
}

struct Reader<'a> {
    layout: Layout,
    selection: &'a Selection,
    decoding: Decoding,
    rows: Vec<Row>,
    seen: HashSet<Item>,
    /// How many rows `--where` has left out, by the value that failed it.
    left_out: BTreeMap<String, usize>,
}

/// `text` has line feeds for its line ends.
pub fn read(text: &str, decoding: Decoding, selection: &Selection) -> Result<Listing, FileError> {
    let mut cursor = Cursor::new(text);
    let mut reader = Reader {
        layout: Layout::find(&mut cursor, selection)?,
        selection,
        decoding,
        rows: Vec::new(),
        seen: HashSet::new(),
        left_out: BTreeMap::new(),
    };
    let unclosed = |UnclosedQuote { line }| FileError::UnclosedQuote { line };
    while let Some(cells) = cursor.next_row(reader.layout.delimiter).map_err(unclosed)? {
        reader.take(&cells)?;
        if reader.rows.len() > MAX_ROWS {
            return Err(FileError::TooManyRows);
        }
    }
    reader.finish()
}

impl Reader<'_> {
    fn take(&mut self, cells: &Cells) -> Result<(), FileError> {
        let line = cells.line;
        if self.is_decoration(cells) {
            return Ok(());
        }
        // Two stray quotes make one well-formed cell of all the rows between them.
        let is_a_row = |text: &String| {
            text.contains(self.layout.delimiter) && self.layout.could_be_a_row(text)
        };
        if cells.quoted_lines.iter().any(is_a_row) {
            return Err(FileError::UnclosedQuote { line });
        }
        // Before `--where`, since a cell too many may have pushed the status out of its column.
        if let Some(column) = self.unnamed_column(cells) {
            let item = Err(RowError::UnnamedColumn(column + 1));
            self.rows.push(Row { line, item });
            return Ok(());
        }
        if let Some(value) = self.unmet_condition(cells) {
            *self.left_out.entry(shortened(value)).or_default() += 1;
            return Ok(());
        }

        let text = |column: Option<usize>| {
            Some(cells.get(column?).to_owned()).filter(|text| !text.is_empty())
        };
        for subject in self.subjects(cells) {
            let item = subject.map(|subject| Item {
                subject,
                issuer: text(self.layout.issuer),
                reason: text(self.layout.reason),
            });
            let is_repeat = item
                .as_ref()
                .is_ok_and(|item| !self.seen.insert(item.clone()));
            if !is_repeat {
                self.rows.push(Row { line, item });
            }
        }
        Ok(())
    }

    /// A blank row, PowerShell's dashes under the header, or the header again where files were joined.
    fn is_decoration(&self, cells: &Cells) -> bool {
        let header = &self.layout.header;
        let is_rule = cells.line == header.line + 1
            && cells.iter().all(|cell| cell.chars().all(|c| c == '-'));
        // In a single column, the heading could be someone's id.
        let is_header = header.width() > 1
            && cells.width() == header.width()
            && cells
                .iter()
                .zip(header.iter())
                .all(|(cell, heading)| cell.eq_ignore_ascii_case(heading));
        cells.width() == 0 || is_rule || is_header
    }

    /// The first column that has text in this row, and no heading to account for it.
    fn unnamed_column(&self, cells: &Cells) -> Option<usize> {
        let header = &self.layout.header;
        // Where columns are picked, those before the last heading are simply not meant.
        let first = if self.selection.is_empty() {
            0
        } else {
            header.width()
        };
        (first..cells.width())
            .find(|&column| header.get(column).is_empty() && !cells.get(column).is_empty())
    }

    /// The value by which the row fails `--where`.
    fn unmet_condition<'c>(&self, cells: &'c Cells) -> Option<&'c str> {
        let conditions = || {
            self.layout
                .conditions
                .iter()
                .zip(&self.selection.conditions)
        };
        for &column in &self.layout.conditions {
            let value = comparable(cells.get(column));
            let is_met = conditions().any(|(other, condition)| {
                *other == column && comparable(&condition.value) == value
            });
            if !is_met {
                return Some(cells.get(column));
            }
        }
        None
    }

    /// One for each picked column that is filled, or the error of a row that names nobody.
    fn subjects(&self, cells: &Cells) -> Vec<Result<Subject, RowError>> {
        let columns = self.layout.subjects.iter();
        let mut subjects: Vec<_> = columns.map(|column| self.subject(*column, cells)).collect();
        let is_empty = |subject: &Result<_, _>| matches!(subject, Err(RowError::EmptyCell(_)));
        if subjects.iter().all(is_empty) {
            subjects.truncate(1);
        } else {
            subjects.retain(|subject| !is_empty(subject));
        }
        subjects
    }

    fn subject(&self, column: SubjectColumn, cells: &Cells) -> Result<Subject, RowError> {
        let filled = |column, name| match cells.get(column) {
            "" => Err(RowError::EmptyCell(name)),
            text => Ok(text),
        };
        let (kind, column) = match column {
            SubjectColumn::Undo { column } => {
                let message = filled(column, "message")?.parse();
                return message
                    .map(Subject::Message)
                    .map_err(|_| RowError::NotAMessage);
            }
            SubjectColumn::Of { kind, column } => (kind, column),
            SubjectColumn::KindAndId { kind, id } => (
                kind_named(filled(kind, "kind")?).ok_or(RowError::UnknownKind)?,
                id,
            ),
        };
        let id = filled(column, kind.name())?;
        // What is cleaned away, such as a display name, cannot do harm.
        if let Ok(parsed) = identifier::parse(kind, id) {
            if self.decoding == Decoding::Guessed && !parsed.id.is_ascii() {
                return Err(RowError::GuessedEncoding);
            }
            if parsed.id.contains(char::is_control) || parsed.id.starts_with('"') {
                return Err(RowError::StrayCharacter);
            }
        }
        Ok(Subject::Identifier {
            kind,
            id: id.into(),
        })
    }

    fn finish(self) -> Result<Listing, FileError> {
        let mut notes = self.layout.notes;
        if !self.left_out.is_empty() {
            let left_out = describe(&self.left_out);
            if self.rows.is_empty() {
                return Err(FileError::NoRowSelected { left_out });
            }
            notes.push(left_out);
        }
        if self.rows.is_empty() {
            return Err(FileError::Empty);
        }
        Ok(Listing {
            rows: self.rows,
            notes,
        })
    }
}

/// Shows the values, so that a leaver whose status is mistyped does not go unnoticed.
fn describe(left_out: &BTreeMap<String, usize>) -> String {
    const MAX_SHOWN: usize = 12;
    let mut values = Vec::new();
    for (value, rows) in left_out.iter().take(MAX_SHOWN) {
        values.push(format!("`{value}` ({rows})"));
    }
    if left_out.len() > MAX_SHOWN {
        values.push("and other values".into());
    }
    format!("--where leaves out the rows with {}", values.join(", "))
}
