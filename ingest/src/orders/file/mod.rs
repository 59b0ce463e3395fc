//! A file of targets, as a person, a spreadsheet or an HR system saves it.
//!
//! Every line below the header becomes a row, a named error, or a note that says it was left out.
//! None is dropped in silence, since that would be a leaver who keeps their access. Identifiers are
//! passed on as they stand: the orders API cleans them, as it does all others.

mod error;
mod filter;
mod header;
mod layout;
mod looks;
mod selection;
mod table;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use rescind_schemas::{Kind, MessageId};

pub use self::{
    error::{FileError, RowError},
    selection::{Condition, Pick, Selection},
};
use self::{
    error::{MAX_ROWS, MAX_ROWS_READ},
    filter::Filter,
    layout::{Layout, SubjectColumn},
    selection::kind_named,
    table::{Cells, Cursor},
};
use crate::identifier;

/// What a file names.
#[derive(Debug)]
pub struct Listing {
    /// In the order of the file, without repeats. There is at least one.
    pub rows: Vec<Row>,
    /// What was skipped, in words.
    pub notes: Vec<String>,
    /// What was skipped, and may have been a leaver.
    pub warnings: Vec<String>,
}

/// One target, or one mistake. A line with several picked columns gives several.
#[derive(Debug)]
pub struct Row {
    /// Where it starts in the file, from 1.
    pub line: usize,
    /// What it names, or why that cannot be read.
    pub item: Result<Item, RowError>,
}

/// The members of one order that a row gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Item {
    /// Whom or what the order is about.
    pub subject: Subject,
    /// From the column `issuer`, where that is filled in.
    pub issuer: Option<String>,
    /// From the column `reason`, where that is filled in.
    pub reason: Option<String>,
}

/// What a row names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// A target to revoke or release.
    Identifier {
        /// From the heading of its column, or from the column `kind`.
        kind: Kind,
        /// As it is written, not yet cleaned.
        id: String,
    },
    /// A message to undo.
    Message(MessageId),
}

/// Whether the characters beyond ASCII are known to be the ones that were saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decoding {
    /// The file is in Unicode.
    Certain,
    /// It is in some code page, so an id beyond ASCII is refused.
    Guessed,
}

/// How many of the last rows may be a footer.
const MAX_FOOTER_ROWS: usize = 3;

struct Reader<'a> {
    layout: Layout,
    filter: Filter<'a>,
    has_selection: bool,
    decoding: Decoding,
    /// How many cells a row should have. Some programs end every row with a delimiter.
    usual_count: usize,
    seen: HashSet<Item>,
    listing: Listing,
}

/// The targets in a file's `text`, whose lines end with a line feed alone.
///
/// A bad row does not fail the file: it is listed with its error, so that all can be mended at once.
pub fn read(text: &str, decoding: Decoding, selection: &Selection) -> Result<Listing, FileError> {
    let mut cursor = Cursor::new(text);
    let mut layout = Layout::find(&mut cursor, selection)?;
    let mut listing = Listing {
        rows: Vec::new(),
        notes: std::mem::take(&mut layout.notes),
        warnings: Vec::new(),
    };
    let rows = body(cursor, &layout, &mut listing)?;
    let shortest = rows.iter().map(Cells::count).min().unwrap_or_default();
    let mut reader = Reader {
        filter: Filter::new(&layout, selection),
        has_selection: !selection.is_empty(),
        decoding,
        usual_count: shortest.max(layout.header.count()),
        seen: HashSet::new(),
        listing,
        layout,
    };
    for row in &rows {
        reader.take(row);
    }
    reader.finish()
}

/// The rows between the header and the footer.
fn body(
    mut cursor: Cursor<'_>,
    layout: &Layout,
    listing: &mut Listing,
) -> Result<Vec<Cells>, FileError> {
    let header = &layout.header;
    let mut rows: Vec<Cells> = Vec::new();
    while let Some(row) = cursor.next_row(layout.delimiter)? {
        let line = row.line;
        // PowerShell underlines its headings.
        let is_rule = rows.is_empty() && row.iter().all(|cell| cell.chars().all(|c| c == '-'));
        if row.width() == 0 || is_rule || looks::is_a_fence(&row.text) {
            continue;
        }
        if layout.has_swallowed_a_row(&row) {
            return Err(FileError::UnclosedQuote { line });
        }
        if row.repeats(header) {
            // Files that were joined repeat their header. Under a title such as `Staying`, it is another list.
            if rows
                .last()
                .is_some_and(|last| last.width() == 1 && !looks::is_an_id(last.get(0)))
            {
                return Err(FileError::SecondTable { line });
            }
            if header.width() == 1 {
                let warning =
                    format!("line {line}: it is taken for the header again, and not for an id");
                listing.warnings.push(warning);
            }
            continue;
        }
        if layout.is_another_header(&row) {
            return Err(FileError::SecondTable { line });
        }
        rows.push(row);
        if rows.len() > MAX_ROWS_READ {
            return Err(FileError::TooManyRows);
        }
    }
    for _ in 0..MAX_FOOTER_ROWS {
        if let Some(footer) = rows.pop_if(|last| looks::is_report_furniture(last.get(0))) {
            listing.notes.push(format!(
                "line {} is taken for a footer, and skipped",
                footer.line
            ));
        }
    }
    Ok(rows)
}

impl Reader<'_> {
    fn take(&mut self, cells: &Cells) {
        let line = cells.line;
        // Before `--where`, since a cell too many may have pushed the status out of its column.
        if let Err(error) = self.check_columns(cells) {
            self.listing.rows.push(Row {
                line,
                item: Err(error),
            });
            return;
        }
        if !self.filter.keeps(cells) {
            return;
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
                self.listing.rows.push(Row { line, item });
            }
        }
    }

    fn check_columns(&self, cells: &Cells) -> Result<(), RowError> {
        let header = &self.layout.header;
        // Where columns are picked, those before the last heading are simply not meant.
        let first = if self.has_selection {
            header.width()
        } else {
            0
        };
        for column in first..cells.width() {
            if header.get(column).is_empty() && !cells.get(column).is_empty() {
                return Err(RowError::UnnamedColumn(column + 1));
            }
        }
        // The cell too many may be an empty one, as in `Doe, Jane,jdoe,` under `Name,user,Notes`.
        let is_wide = cells.count() > self.usual_count
            || (cells.count() > header.count() && cells.text.contains(", "));
        if is_wide && self.layout.can_shift() {
            return Err(RowError::Shifted);
        }
        Ok(())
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
        let mut listing = self.listing;
        let left_out = self.filter.account();
        if listing.rows.is_empty() {
            return Err(match left_out {
                Some(left_out) => FileError::NoRowSelected { left_out },
                None => FileError::Empty,
            });
        }
        if listing.rows.len() > MAX_ROWS {
            return Err(FileError::TooManyRows);
        }
        listing.notes.extend(left_out);
        listing.warnings.extend(self.filter.warnings());
        Ok(listing)
    }
}
