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
    #[error("it names nothing; {HEADER}")]
    Empty,
    #[error(
        "line {line}: {HEADER}. Add such a line at the top, or pick one of {found} with --column KIND=HEADING"
    )]
    NoHeader { line: usize, found: String },
    #[error("there is no column `{heading}`; the file has {found}")]
    NoSuchHeading { heading: String, found: String },
    #[error("line {line}: two columns are headed `{heading}`")]
    RepeatedHeading { line: usize, heading: String },
    #[error("line {line}: several columns name people; pick with --column KIND=HEADING")]
    SeveralSubjects { line: usize },
    #[error(
        "line {line}: the column `{heading}` is unknown, and may mark people who stay. Keep only \
         the leavers with --where HEADING=VALUE, or take every row with --column KIND=HEADING"
    )]
    UnknownColumn { line: usize, heading: String },
    #[error(
        "line {line}: it looks like a row, but stands above the header; move it below, or delete it"
    )]
    RowAboveHeader { line: usize },
    #[error("line {line}: a quote is not closed, and would swallow the rows after it")]
    UnclosedQuote { line: usize },
    #[error("line {line}: a list needs a header: add a first line that says `email` or `user`")]
    BareList { line: usize },
    #[error(
        "line {line}: the columns are aligned with spaces; export them with Export-Csv, or as CSV"
    )]
    AlignedColumns { line: usize },
    #[error("line {line}: another table starts here; give each table a file of its own")]
    SecondTable { line: usize },
    #[error("line {line}: it has more than {MAX_COLUMNS} cells")]
    TooManyColumns { line: usize },
    #[error("no row meets --where; {left_out}")]
    NoRowSelected { left_out: String },
    #[error("it has more than {MAX_ROWS} rows; split it")]
    TooManyRows,
}

/// One row cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RowError {
    #[error(
        "column {0} has no name in the header; quote a cell that has the delimiter, or delete the line"
    )]
    UnnamedColumn(usize),
    #[error("it has more cells than the header; quote the cell that has the delimiter in it")]
    Shifted,
    #[error("the {0} is empty; fill it in, or delete the line")]
    EmptyCell(&'static str),
    #[error("the kind must be one of {}", kind_names())]
    UnknownKind,
    #[error("that is no message's id")]
    NotAMessage,
    #[error("the file is not in Unicode, so the id may be misread; save it as CSV UTF-8")]
    GuessedEncoding,
    #[error("the id has a line break, another control character or a stray quote")]
    StrayCharacter,
}
