//! What a line is, going by its looks: a row, or something that reports put around their rows.

use rescind_schemas::is_guid;

use super::table::DELIMITERS;

/// How the lines start by which a report says who made it, and when.
const CREDITS: [&str; 7] = [
    "printed",
    "generated",
    "exported",
    "created",
    "run",
    "report generated",
    "report run",
];
const TOTALS: [&str; 7] = [
    "total",
    "totals",
    "grandtotal",
    "totalrows",
    "totalrecords",
    "totalcount",
    "endofreport",
];

/// A blank line, a comment, a spreadsheet's hint at the delimiter, or a Markdown fence.
pub(super) fn is_preamble(line: &str) -> bool {
    let text = line.trim_matches(|c: char| c.is_whitespace() || "\u{feff},;|\"".contains(c));
    // Some exports number their rows in a first column that is headed `#`.
    let is_comment = text
        .strip_prefix('#')
        .is_some_and(|rest| !rest.trim_start_matches('"').starts_with(DELIMITERS));
    text.is_empty() || is_comment || text.starts_with("sep=") || is_a_fence(text)
}

pub(super) fn is_a_fence(line: &str) -> bool {
    line.starts_with("```")
}

/// Whether a row's first cell is such as `Total: 12` or `Printed by`.
pub(super) fn is_report_furniture(first_cell: &str) -> bool {
    let text = first_cell.to_lowercase();
    let is_a_credit = CREDITS
        .iter()
        .filter_map(|start| text.strip_prefix(start))
        .any(|rest| {
            let next_word = rest.split([' ', ':']).nth(1).unwrap_or_default();
            rest.starts_with(':')
                || (rest.starts_with(' ')
                    && (["by", "on", "at"].contains(&next_word)
                        || next_word.starts_with(char::is_numeric)))
        });
    let letters = text.replace(|c: char| !c.is_alphabetic(), "");
    // `total7` could be a user, and `Total 7` could not.
    let is_a_total =
        TOTALS.contains(&letters.as_str()) && (text.contains([' ', ':']) || text == letters);
    first_cell.starts_with(char::is_uppercase) && (is_a_credit || is_a_total)
}

/// As against a title's words, which start with a capital, or its date.
pub(super) fn is_an_id(cell: &str) -> bool {
    let is_a_word = cell.starts_with(char::is_uppercase)
        && cell.trim_end_matches(':').chars().all(char::is_alphabetic);
    let is_a_date = cell.split(['-', '.', '/']).count() == 3 && !cell.contains(char::is_alphabetic);
    could_be_an_id(cell) && !is_a_word && !is_a_date
}

pub(super) fn could_be_an_id(cell: &str) -> bool {
    cell.contains(char::is_alphanumeric) && !cell.contains(|c: char| c.is_whitespace() || c == '"')
}

/// No column is headed so.
pub(super) fn is_surely_an_id(cell: &str) -> bool {
    is_guid(cell) || (cell.contains('@') && cell.contains('.'))
}

/// PowerShell's `Format-Table` puts such a line under several headings.
pub(super) fn is_an_aligned_rule(line: &str) -> bool {
    line.split_whitespace().count() > 1 && line.chars().all(|c| c == '-' || c == ' ')
}
