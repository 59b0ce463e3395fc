//! Works out from a file's header what each column is for, and so which lines look like rows.

use rescind_schemas::Kind;

use super::{
    error::FileError,
    header::{Header, column_headed, header_at, headings, no_header, shortened},
    looks,
    selection::{Selection, comparable, kind_named},
    table::{Cells, Cursor, Line},
};
use crate::cleaned;

/// How many lines with text may stand above the header.
const MAX_TITLE_LINES: usize = 20;
/// Columns that cannot mark someone who stays, and so may be skipped unasked. Each may be plural.
const REMARKS: [&str; 3] = ["remark", "note", "comment"];
/// What may stand before `name` in the heading of such a column.
const NAME_PARTS: [&str; 12] = [
    "",
    "full",
    "display",
    "first",
    "middle",
    "last",
    "given",
    "family",
    "sur",
    "employee",
    "preferred",
    "legal",
];

pub(super) struct Layout {
    pub delimiter: char,
    pub header: Cells,
    pub subjects: Vec<SubjectColumn>,
    pub issuer: Option<usize>,
    pub reason: Option<usize>,
    /// The column of each of the selection's conditions.
    pub conditions: Vec<usize>,
    /// What was skipped, in words.
    pub notes: Vec<String>,
}

/// Where a row says whom it means.
#[derive(Clone, Copy)]
pub(super) enum SubjectColumn {
    Of { kind: Kind, column: usize },
    KindAndId { kind: usize, id: usize },
    Undo { column: usize },
}

impl Layout {
    /// Leaves `cursor` after the header.
    pub fn find(cursor: &mut Cursor<'_>, selection: &Selection) -> Result<Self, FileError> {
        let mut title = Vec::new();
        loop {
            let before = *cursor;
            let Some(line) = cursor.next_line() else {
                break;
            };
            if looks::is_preamble(line.text) {
                continue;
            }
            if let Some(Header {
                delimiter,
                cells,
                after,
            }) = header_at(before, line.text, selection)
            {
                *cursor = after;
                let mut layout = Self::new(delimiter, cells, selection)?;
                layout.skip_title(&title)?;
                return Ok(layout);
            }
            title.push(line);
            if title.len() > MAX_TITLE_LINES {
                break;
            }
        }
        Err(no_header(&title, selection))
    }

    /// Whether two stray quotes have made one well-formed row of several.
    pub fn has_swallowed_a_row(&self, row: &Cells) -> bool {
        let is_a_row = |text: &str| self.could_be_a_row(text, looks::could_be_an_id);
        !row.quoted_lines.is_empty()
            && (row.quoted_lines.iter().any(|text| is_a_row(text))
                || row.text.lines().filter(|text| is_a_row(text)).count() > 1)
    }

    /// Whether a delimiter in a name or a remark could push a column that counts out of its place.
    pub fn can_shift(&self) -> bool {
        let counts = |column| {
            Some(column) != self.reason && (self.uses(column) || self.conditions.contains(&column))
        };
        let mut from_the_first_text = (0..self.header.width()).skip_while(|column| counts(*column));
        from_the_first_text.any(counts)
    }

    /// Whether a row is a header with other columns, or with these in another order.
    pub fn is_another_header(&self, row: &Cells) -> bool {
        let has_heading = |column| {
            let heading = comparable(self.header.get(column));
            row.iter().any(|cell| comparable(cell) == heading)
        };
        let shares_several = || {
            let shared = (0..self.header.width()).filter(|column| has_heading(*column));
            shared.take(2).count() == 2
        };
        let has_moved = |subject: &SubjectColumn| match *subject {
            SubjectColumn::KindAndId { kind, id } => has_heading(kind) && has_heading(id),
            // `User` may also be a value, in a column of roles. Then the row still has its id.
            SubjectColumn::Of { column, .. } | SubjectColumn::Undo { column } => {
                has_heading(column) && (shares_several() || !looks::is_an_id(row.get(column)))
            }
        };
        row.width() > 1 && self.subjects.iter().all(has_moved)
    }

    /// Whether a line that was not read as a row has the looks of one.
    fn could_be_a_row(&self, text: &str, is_an_id: fn(&str) -> bool) -> bool {
        let cells = Cells::of_line(0, text, self.delimiter);
        let is_spaced = |text: &str| {
            let mut parts = text.split(self.delimiter).skip(1).peekable();
            parts.peek().is_some() && parts.all(|part| part.starts_with(' '))
        };
        let is_prose = is_spaced(text) && !is_spaced(&self.header.text);
        let is_divided = cells.count() >= self.header.width().min(2);
        self.subjects.iter().any(|subject| match *subject {
            SubjectColumn::KindAndId { kind, id } => {
                kind_named(cells.get(kind)).is_some() && !cells.get(id).is_empty()
            }
            SubjectColumn::Of {
                kind: Kind::Email,
                column,
            } => cleaned(Kind::Email, cells.get(column).trim_matches('"')).is_ok(),
            SubjectColumn::Of { column, .. } | SubjectColumn::Undo { column } => {
                is_divided && !is_prose && is_an_id(cells.get(column))
            }
        })
    }

    fn new(delimiter: char, header: Cells, selection: &Selection) -> Result<Self, FileError> {
        let find = |heading: &str| column_headed(&header, heading);
        let mut subjects = Vec::new();
        for pick in &selection.columns {
            if looks::is_surely_an_id(&pick.heading) {
                return Err(FileError::BareList { line: header.line });
            }
            let column = find(&pick.heading)?;
            subjects.extend(column.map(|column| SubjectColumn::Of {
                kind: pick.kind,
                column,
            }));
        }
        if subjects.is_empty() {
            subjects.push(sole_subject(&header)?);
        }
        let mut conditions = Vec::new();
        for condition in &selection.conditions {
            let missing = || FileError::NoSuchHeading {
                heading: condition.heading.clone(),
                found: headings(&header),
            };
            conditions.push(find(&condition.heading)?.ok_or_else(missing)?);
        }
        // A lone column of addresses has nothing to split, and a display name may have a comma.
        let delimiter = match subjects[..] {
            [
                SubjectColumn::Of {
                    kind: Kind::Email, ..
                },
            ] if header.count() == 1 => '\0',
            _ => delimiter,
        };
        let mut layout = Self {
            delimiter,
            subjects,
            issuer: find("issuer")?,
            reason: find("reason")?,
            conditions,
            notes: Vec::new(),
            header,
        };
        if selection.is_empty() {
            layout.account_for_other_columns()?;
        }
        Ok(layout)
    }

    /// A column such as `Status` may mark people who stay, and a misspelled `issuer` would widen every order.
    fn account_for_other_columns(&mut self) -> Result<(), FileError> {
        for (column, heading) in self.header.iter().enumerate() {
            if heading.is_empty() || self.uses(column) {
                continue;
            }
            if !is_harmless(heading) {
                let heading = shortened(heading);
                return Err(FileError::UnknownColumn {
                    line: self.header.line,
                    heading,
                });
            }
            self.notes
                .push(format!("the column `{heading}` is skipped"));
        }
        Ok(())
    }

    fn uses(&self, wanted: usize) -> bool {
        [self.issuer, self.reason].contains(&Some(wanted))
            || self.subjects.iter().any(|subject| match *subject {
                SubjectColumn::KindAndId { kind, id } => wanted == kind || wanted == id,
                SubjectColumn::Of { column, .. } | SubjectColumn::Undo { column } => {
                    wanted == column
                }
            })
    }

    fn skip_title(&mut self, title: &[Line<'_>]) -> Result<(), FileError> {
        for &Line { number: line, text } in title {
            let cells = Cells::of_line(line, text, self.delimiter);
            if self.could_be_a_row(text, looks::is_an_id)
                && !looks::is_report_furniture(cells.get(0))
            {
                return Err(FileError::RowAboveHeader { line });
            }
        }
        if !title.is_empty() {
            self.notes
                .insert(0, "the title above the header is skipped".into());
        }
        Ok(())
    }
}

fn is_harmless(heading: &str) -> bool {
    let heading = comparable(heading).replace(['_', '-'], "");
    let singular = heading.strip_suffix('s').unwrap_or(&heading);
    REMARKS.contains(&singular)
        || singular
            .strip_suffix("name")
            .is_some_and(|part| NAME_PARTS.contains(&part))
}

fn sole_subject(header: &Cells) -> Result<SubjectColumn, FileError> {
    let mut subjects = Vec::new();
    if let (Some(kind), Some(id)) = (column_headed(header, "kind")?, column_headed(header, "id")?) {
        subjects.push(SubjectColumn::KindAndId { kind, id });
    }
    subjects.extend(column_headed(header, "undo")?.map(|column| SubjectColumn::Undo { column }));
    for (column, heading) in header.iter().enumerate() {
        subjects.extend(kind_named(heading).map(|kind| SubjectColumn::Of { kind, column }));
    }
    match subjects[..] {
        [only] => Ok(only),
        _ => Err(FileError::SeveralSubjects { line: header.line }),
    }
}
