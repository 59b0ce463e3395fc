//! Finds a file's header below its title, and works out what each column is for.

use rescind_schemas::Kind;

use super::{
    error::FileError,
    looks,
    selection::{Selection, comparable, kind_named},
    table::{Cells, Cursor, DELIMITERS},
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
            let Some((line, text)) = cursor.next_line() else {
                break;
            };
            if looks::is_preamble(text) {
                continue;
            }
            if let Some((delimiter, header, after)) = header_at(before, text, selection) {
                *cursor = after;
                let mut layout = Self::new(delimiter, header, selection)?;
                layout.skip_title(&title)?;
                return Ok(layout);
            }
            title.push((line, text));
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
            let columns = 0..self.header.width();
            columns
                .filter(|column| has_heading(*column))
                .nth(1)
                .is_some()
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

    fn skip_title(&mut self, title: &[(usize, &str)]) -> Result<(), FileError> {
        for &(line, text) in title {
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

/// The header that starts at `cursor`, under the delimiter that gives it the most columns.
fn header_at<'a>(
    cursor: Cursor<'a>,
    first_line: &str,
    selection: &Selection,
) -> Option<(char, Cells, Cursor<'a>)> {
    let mut best: Option<(char, Cells, Cursor<'a>)> = None;
    for delimiter in DELIMITERS {
        // A quoted heading may go on in the next line, and the delimiter may come only there.
        if delimiter != ',' && !first_line.contains([delimiter, '"']) {
            continue;
        }
        let mut after = cursor;
        let Ok(Some(cells)) = after.next_row(delimiter) else {
            continue;
        };
        let columns = cells.count();
        let is_wider = best
            .as_ref()
            .is_none_or(|(_, best, _)| columns > best.count());
        if is_wider && names_subjects(&cells, selection) {
            best = Some((delimiter, cells, after));
        }
    }
    best
}

fn names_subjects(cells: &Cells, selection: &Selection) -> bool {
    let has = |heading: &str| {
        cells
            .iter()
            .any(|cell| comparable(cell) == comparable(heading))
    };
    if !selection.columns.is_empty() {
        return selection.columns.iter().all(|pick| has(&pick.heading));
    }
    (has("kind") && has("id")) || has("undo") || cells.iter().any(|cell| kind_named(cell).is_some())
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

fn column_headed(header: &Cells, heading: &str) -> Result<Option<usize>, FileError> {
    let wanted = comparable(heading);
    let mut columns = header
        .iter()
        .enumerate()
        .filter(|(_, cell)| comparable(cell) == wanted);
    match (columns.next(), columns.next()) {
        (_, Some(_)) => Err(FileError::RepeatedHeading {
            line: header.line,
            heading: heading.into(),
        }),
        (only, None) => Ok(only.map(|(column, _)| column)),
    }
}

/// Shows the line that has the most cells, which is probably the header that was meant.
fn no_header(lines: &[(usize, &str)], selection: &Selection) -> FileError {
    if let Some(&(line, _)) = lines
        .iter()
        .find(|(_, text)| looks::is_an_aligned_rule(text))
    {
        return FileError::AlignedColumns { line };
    }
    let mut widest: Option<Cells> = None;
    for &(line, text) in lines {
        for delimiter in DELIMITERS {
            let cells = Cells::of_line(line, text, delimiter);
            if widest
                .as_ref()
                .is_none_or(|widest| cells.width() > widest.width())
            {
                widest = Some(cells);
            }
        }
    }
    let Some(widest) = widest else {
        return FileError::Empty;
    };
    if widest.iter().any(looks::is_surely_an_id) {
        return FileError::BareList { line: widest.line };
    }
    let found = headings(&widest);
    let mut picks = selection.columns.iter();
    match picks.find(|pick| matches!(column_headed(&widest, &pick.heading), Ok(None))) {
        Some(pick) => FileError::NoSuchHeading {
            heading: pick.heading.clone(),
            found,
        },
        None => FileError::NoHeader {
            line: widest.line,
            found,
        },
    }
}

fn headings(header: &Cells) -> String {
    const MAX_SHOWN: usize = 40;
    let named = header
        .iter()
        .filter(|heading| !heading.is_empty())
        .take(MAX_SHOWN);
    Vec::from_iter(named.map(|heading| format!("`{}`", shortened(heading)))).join(", ")
}

/// Only the start of a cell is quoted, as it may be a token.
pub(super) fn shortened(cell: &str) -> String {
    cell.chars().take(24).collect()
}
