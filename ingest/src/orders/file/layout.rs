//! Finds a file's header below its title, and works out what each column is for.

use rescind_schemas::Kind;

use super::{
    error::FileError,
    selection::{Selection, comparable, kind_named},
    table::{Cells, Cursor},
};

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines with text may stand above the header.
const MAX_TITLE_LINES: usize = 20;
/// Columns that cannot mark someone who stays, and so may be skipped unasked.
const HARMLESS: [&str; 14] = [
    "remark",
    "remarks",
    "note",
    "notes",
    "comment",
    "comments",
    "name",
    "names",
    "fullname",
    "displayname",
    "firstname",
    "lastname",
    "givenname",
    "surname",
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
            if is_preamble(text) {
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

    /// Whether a line that was not read as a row has the looks of one.
    pub fn could_be_a_row(&self, text: &str) -> bool {
        let cells = Cells::of_line(0, text, self.delimiter);
        let is_prose = self.delimiter != '\t' && text.contains(&format!("{} ", self.delimiter));
        self.subjects.iter().any(|subject| match *subject {
            SubjectColumn::KindAndId { kind, id } => {
                kind_named(cells.get(kind)).is_some() && !cells.get(id).is_empty()
            }
            SubjectColumn::Of {
                kind: Kind::Email,
                column,
            } => cells.get(column).contains('@') && is_one_word(cells.get(column)),
            SubjectColumn::Of { column, .. } | SubjectColumn::Undo { column } => {
                !is_prose
                    && cells.iter().count() >= self.header.width().min(2)
                    && looks_like_an_id(cells.get(column))
            }
        })
    }

    fn new(delimiter: char, header: Cells, selection: &Selection) -> Result<Self, FileError> {
        let find = |heading: &str| column_headed(&header, heading);
        let mut subjects = Vec::new();
        for pick in &selection.columns {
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
            ] if header.iter().count() == 1 => '\0',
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
            if !HARMLESS.contains(&comparable(heading).replace(['_', '-'], "").as_str()) {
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
        if let Some(&(line, _)) = title.iter().find(|(_, text)| self.could_be_a_row(text)) {
            return Err(FileError::RowAboveHeader { line });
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
        let columns = cells.iter().count();
        let is_wider = best
            .as_ref()
            .is_none_or(|(_, best, _)| columns > best.iter().count());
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

/// A blank line, a comment, or a spreadsheet's hint at the delimiter.
fn is_preamble(line: &str) -> bool {
    let text = line.trim_matches(|c: char| c.is_whitespace() || "\u{feff},;|\"".contains(c));
    // Some exports number their rows in a first column that is headed `#`.
    let is_comment = text
        .strip_prefix('#')
        .is_some_and(|rest| !rest.trim_start_matches('"').starts_with(DELIMITERS));
    text.is_empty() || is_comment || text.starts_with("sep=")
}

/// As against a title's words, which start with a capital, or its date.
fn looks_like_an_id(cell: &str) -> bool {
    let is_a_word = cell.starts_with(char::is_uppercase)
        && cell.trim_end_matches(':').chars().all(char::is_alphabetic);
    let is_a_date = cell.split(['-', '.', '/']).count() == 3 && !cell.contains(char::is_alphabetic);
    is_one_word(cell) && cell.contains(char::is_alphanumeric) && !is_a_word && !is_a_date
}

fn is_one_word(cell: &str) -> bool {
    !cell.contains(char::is_whitespace)
}
