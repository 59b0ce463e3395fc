//! Splits delimited text into rows of cells.
//!
//! CSV libraries forgive a quote that is never closed, and read the rest of the file as one cell.
//! Here that would drop leavers in silence, so this splitter refuses it.

use super::error::{FileError, MAX_COLUMNS};
use crate::identifier::trimmed;

pub(super) const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// The text that is still to be read, and the number of its first line.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    rest: &'a str,
    line: usize,
}

/// A line as it stands in the file.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    /// From 1.
    pub number: usize,
    pub text: &'a str,
}

/// One row, which quotes may spread over several lines.
#[derive(Default)]
pub(super) struct Cells {
    /// Where the row starts.
    pub line: usize,
    cells: Vec<String>,
    /// The further lines of those cells that have several.
    pub quoted_lines: Vec<String>,
    /// The row as it stands in the file.
    pub text: String,
}

impl<'a> Cursor<'a> {
    /// Lines must end with a line feed alone.
    pub fn new(text: &'a str) -> Self {
        Self {
            rest: text,
            line: 1,
        }
    }

    pub fn next_line(&mut self) -> Option<Line<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let (text, rest) = self.rest.split_once('\n').unwrap_or((self.rest, ""));
        self.rest = rest;
        let number = self.line;
        self.line += 1;
        Some(Line { number, text })
    }

    pub fn next_row(&mut self, delimiter: char) -> Result<Option<Cells>, FileError> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let mut row = Cells {
            line: self.line,
            ..Cells::default()
        };
        let start = self.rest;
        loop {
            let cell = self.next_cell(delimiter)?;
            row.quoted_lines
                .extend(cell.lines().skip(1).map(String::from));
            row.cells.push(trimmed(&cell).into());
            if row.cells.len() > MAX_COLUMNS {
                return Err(FileError::TooManyColumns { line: row.line });
            }
            match self.rest.strip_prefix(delimiter) {
                Some(rest) => self.rest = rest,
                None => break,
            }
        }
        row.text = start[..start.len() - self.rest.len()].into();
        // All that is left of this line is its line feed.
        self.next_line();
        Ok(Some(row))
    }

    /// Stops before the delimiter or the line feed that ends the cell.
    fn next_cell(&mut self, delimiter: char) -> Result<String, FileError> {
        let until_the_end =
            |text: &'a str| text.split_at(text.find([delimiter, '\n']).unwrap_or(text.len()));
        let Some(opened) = self
            .rest
            .trim_start_matches([' ', '\u{feff}'])
            .strip_prefix('"')
        else {
            let (cell, rest) = until_the_end(self.rest);
            self.rest = rest;
            return Ok(cell.into());
        };
        let unclosed = FileError::UnclosedQuote { line: self.line };
        let Some((quoted, after)) = split_at_closing_quote(opened) else {
            return Err(unclosed);
        };
        let (trailing, rest) = until_the_end(after);
        let line_feeds = quoted.matches('\n').count();
        self.rest = rest;
        self.line += line_feeds;
        if trimmed(trailing).is_empty() {
            Ok(quoted.replace("\"\"", "\""))
        } else if line_feeds == 0 {
            // The quotes are part of the text, as in `"Doe, Jane" <jane@example.com>`.
            Ok(format!("\"{quoted}\"{trailing}"))
        } else {
            // What closed it was the opening quote of a later row.
            Err(unclosed)
        }
    }
}

impl Cells {
    /// One line on its own, in which a quote that stays open counts as text.
    pub fn of_line(line: usize, text: &str, delimiter: char) -> Self {
        if let Ok(Some(row)) = (Cursor { rest: text, line }).next_row(delimiter) {
            return row;
        }
        let cells = text.split(delimiter).take(MAX_COLUMNS);
        Self {
            line,
            cells: cells.map(|cell| trimmed(cell).into()).collect(),
            quoted_lines: Vec::new(),
            text: text.into(),
        }
    }

    pub fn repeats(&self, other: &Self) -> bool {
        self.width() == other.width()
            && self
                .iter()
                .zip(other.iter())
                .all(|(ours, theirs)| ours.eq_ignore_ascii_case(theirs))
    }

    /// The number of cells, empty ones too.
    pub fn count(&self) -> usize {
        self.cells.len()
    }

    /// A cell beyond the row's end is empty, since some programs leave those out.
    pub fn get(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str)
    }

    /// The number of cells up to the last that is not empty.
    pub fn width(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1)
    }
}

/// Two quotes in a row stand for one, and close nothing.
fn split_at_closing_quote(text: &str) -> Option<(&str, &str)> {
    let mut searched = 0;
    loop {
        let quote = searched + text[searched..].find('"')?;
        let after = &text[quote + 1..];
        if !after.starts_with('"') {
            return Some((&text[..quote], after));
        }
        searched = quote + 2;
    }
}
