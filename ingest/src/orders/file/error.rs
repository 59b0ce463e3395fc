//! What can be wrong with a file of targets.

use super::selection::kind_names;

pub(super) const MAX_ROWS: usize = 100_000;
pub(super) const MAX_COLUMNS: usize = 1000;
/// Also those that `--where` leaves out.
pub(super) const MAX_ROWS_READ: usize = 1_000_000;
const HEADER: &str = "the header must have the columns `kind` and `id`, or one column such as `user`, \
    `email` or `undo`";

/// The file as a whole cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileError {
    /// It has no rows, or no text at all.
    #[error("it names nothing; {HEADER}")]
    Empty,
    /// No line near the top says which column names the targets.
    #[error(
        "line {line}: {HEADER}. Add such a line at the top, or pick one of {found} with --column KIND=HEADING"
    )]
    NoHeader {
        /// The widest line, which was probably meant as the header.
        line: usize,
        /// The headings that there are, as a list for people to read.
        found: String,
    },
    /// The selection names a column that the file lacks.
    #[error("there is no column `{heading}`; the file has {found}")]
    NoSuchHeading {
        /// As the selection spells it.
        heading: String,
        /// The headings that there are, as a list for people to read.
        found: String,
    },
    /// A heading that is needed stands twice, so either column might be meant.
    #[error("line {line}: two columns are headed `{heading}`")]
    RepeatedHeading {
        /// Where it is in the file, from 1.
        line: usize,
        /// The one that was looked for.
        heading: String,
    },
    /// Several columns could name the targets, and none is picked.
    #[error("line {line}: several columns name people; pick with --column KIND=HEADING")]
    SeveralSubjects {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// There is no selection, and a column might say that some rows are not meant.
    #[error(
        "line {line}: the column `{heading}` is unknown, and may mark people who stay. Keep only \
         the leavers with --where HEADING=VALUE, or take every row with --column KIND=HEADING"
    )]
    UnknownColumn {
        /// Where it is in the file, from 1.
        line: usize,
        /// Only its start, since the cell may be a token.
        heading: String,
    },
    /// A target would be skipped as part of the title.
    #[error(
        "line {line}: it looks like a row, but stands above the header; move it below, or delete it"
    )]
    RowAboveHeader {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// Later rows would be read as part of one cell.
    #[error("line {line}: a quote is not closed, and would swallow the rows after it")]
    UnclosedQuote {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// It has ids, and no header to say of which kind.
    #[error("line {line}: a list needs a header: add a first line that says `email` or `user`")]
    BareList {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// It is laid out for the eye, with no delimiter.
    #[error(
        "line {line}: the columns are aligned with spaces; export them with Export-Csv, or as CSV"
    )]
    AlignedColumns {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// Another header follows, whose rows may be people who stay.
    #[error("line {line}: another table starts here; give each table a file of its own")]
    SecondTable {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// A row is wider than any real table.
    #[error("line {line}: it has more than {MAX_COLUMNS} cells")]
    TooManyColumns {
        /// Where it is in the file, from 1.
        line: usize,
    },
    /// It has rows, but the conditions leave out all of them.
    #[error("no row meets --where; {left_out}")]
    NoRowSelected {
        /// The values that the rows have instead, in words.
        left_out: String,
    },
    /// It has more rows than one run takes.
    #[error("it has more than {MAX_ROWS} rows; split it")]
    TooManyRows,
}

/// One row cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RowError {
    /// It has text in a column without a heading. Columns count from 1.
    #[error(
        "column {0} has no name in the header; quote a cell that has the delimiter, or delete the line"
    )]
    UnnamedColumn(usize),
    /// A stray delimiter may have pushed another cell into the id's column.
    #[error("it has more cells than the header; quote the cell that has the delimiter in it")]
    Shifted,
    /// It names nobody. The text says what is missing, such as `user` or `kind`.
    #[error("the {0} is empty; fill it in, or delete the line")]
    EmptyCell(&'static str),
    /// Its `kind` is none that a file may name.
    #[error("the kind must be one of {}", kind_names())]
    UnknownKind,
    /// Its cell under `undo` cannot be parsed.
    #[error("that is no message's id")]
    NotAMessage,
    /// Its id has letters beyond ASCII, and the encoding is a guess.
    #[error("the file is not in Unicode, so the id may be misread; save it as CSV UTF-8")]
    GuessedEncoding,
    /// Its id has a character that suggests a row split in the wrong place.
    #[error("the id has a line break, another control character or a stray quote")]
    StrayCharacter,
}
