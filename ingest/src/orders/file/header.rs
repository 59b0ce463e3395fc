//! Tells a file's header from the title above it, and says what is wrong if there is none.

use super::{
    error::FileError,
    looks,
    selection::{Selection, comparable, kind_named},
    table::{Cells, Cursor, DELIMITERS, Line},
};

/// A row that has the headings which say whom the file names.
pub(super) struct Header<'a> {
    pub delimiter: char,
    pub cells: Cells,
    /// The rest of the file.
    pub after: Cursor<'a>,
}

/// The header that starts at `cursor`, under the delimiter that gives it the most columns.
pub(super) fn header_at<'a>(
    cursor: Cursor<'a>,
    first_line: &str,
    selection: &Selection,
) -> Option<Header<'a>> {
    let mut best: Option<Header<'a>> = None;
    for delimiter in DELIMITERS {
        // A quoted heading may go on in the next line, and the delimiter may come only there.
        if delimiter != ',' && !first_line.contains([delimiter, '"']) {
            continue;
        }
        let mut after = cursor;
        let Ok(Some(cells)) = after.next_row(delimiter) else {
            continue;
        };
        let is_wider = best
            .as_ref()
            .is_none_or(|best| cells.count() > best.cells.count());
        if is_wider && names_subjects(&cells, selection) {
            best = Some(Header {
                delimiter,
                cells,
                after,
            });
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

pub(super) fn column_headed(header: &Cells, heading: &str) -> Result<Option<usize>, FileError> {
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
pub(super) fn no_header(lines: &[Line<'_>], selection: &Selection) -> FileError {
    if let Some(rule) = lines
        .iter()
        .find(|line| looks::is_an_aligned_rule(line.text))
    {
        return FileError::AlignedColumns { line: rule.number };
    }
    let mut widest: Option<Cells> = None;
    for line in lines {
        for delimiter in DELIMITERS {
            let cells = Cells::of_line(line.number, line.text, delimiter);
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

pub(super) fn headings(header: &Cells) -> String {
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
