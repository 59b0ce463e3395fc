//! A file of targets, as a person or a spreadsheet saves it.

use std::collections::HashSet;

use anyhow::{anyhow, bail, ensure};
use rescind_schemas::Kind;
use serde_json::{Map, Value};

use super::Row;
use crate::{commands::output::safe, text};

const MAX_ROWS: usize = 100_000;
const HEADER: &str = "the header must have the columns `kind` and `id`, or one column such as `user`, `email` or \
    `undo`; `issuer` and `reason` may follow";

#[derive(Clone, Copy, PartialEq)]
enum Column {
    /// It is the order's member of this name.
    Member(&'static str),
    /// Ids of one kind.
    Of(Kind),
    Unnamed,
}

pub(super) fn rows(bytes: &[u8]) -> anyhow::Result<Vec<Row>> {
    let (content, is_guessed) = (text::decode(bytes), text::is_in_a_code_page(bytes));
    let is_preamble = |line: &&str| {
        let line = line.trim_matches(|c: char| c.is_whitespace() || ",;\"".contains(c));
        line.is_empty() || line.starts_with('#') || line.starts_with("sep=")
    };
    let preamble: Vec<&str> = content
        .split_inclusive('\n')
        .take_while(is_preamble)
        .collect();
    let table = &content[preamble.concat().len()..];
    let delimiter = table
        .bytes()
        .take_while(|byte| *byte != b'\n')
        .find(|byte| b",;\t|".contains(byte));
    let mut reader = csv::ReaderBuilder::new();
    reader
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter.unwrap_or(b','));

    let (mut columns, mut rows, mut seen) = (None, Vec::new(), HashSet::new());
    for record in reader.from_reader(table.as_bytes()).into_records() {
        let record = record?;
        // A record's position is that of the blank lines before it.
        let (start, line) = record
            .position()
            .map_or((0, 0), |it| (it.byte() as usize, it.line() as usize));
        let line = preamble.len()
            + line
            + table
                .bytes()
                .skip(start)
                .take_while(|byte| *byte == b'\n')
                .count();
        let cells: Vec<&str> = record.iter().map(trimmed).collect();
        let Some(columns) = &columns else {
            columns = Some(
                header(&cells)
                    .ok_or_else(|| anyhow!("line {line}: {}{HEADER}", first_unknown(&cells)))?,
            );
            continue;
        };
        // Files that were joined repeat their header. In a single column, that could be someone's id.
        let is_header = columns.len() > 1 && header(&cells).as_ref() == Some(columns);
        if is_header || cells.iter().all(|cell| cell.is_empty()) {
            continue;
        }
        let members = members(columns, &cells, is_guessed);
        if members
            .as_ref()
            .map_or(true, |members| seen.insert(members.to_string()))
        {
            rows.push(Row {
                line: Some(line),
                members,
            });
        }
        ensure!(
            rows.len() <= MAX_ROWS,
            "it has more than {MAX_ROWS} rows; split it"
        );
    }
    if rows.is_empty() {
        bail!("it names nothing; {HEADER}");
    }
    Ok(rows)
}

fn header(cells: &[&str]) -> Option<Vec<Column>> {
    let columns: Vec<Column> = cells
        .iter()
        .map(|cell| column(cell))
        .collect::<Option<_>>()?;
    let times = |name| {
        columns
            .iter()
            .filter(|column| **column == Column::Member(name))
            .count()
    };
    let kinds = columns
        .iter()
        .filter(|column| matches!(column, Column::Of(_)))
        .count();
    let names_one = matches!(
        (times("kind"), times("id"), kinds + times("message")),
        (1, 1, 0) | (0, 0, 1)
    );
    (names_one && times("issuer") <= 1 && times("reason") <= 1).then_some(columns)
}

fn column(name: &str) -> Option<Column> {
    match name.to_lowercase().as_str() {
        "" => Some(Column::Unnamed),
        "undo" => Some(Column::Member("message")),
        name => {
            let member = ["kind", "id", "issuer", "reason"]
                .into_iter()
                .find(|member| *member == name);
            member
                .map(Column::Member)
                .or_else(|| kind(name).map(Column::Of))
        }
    }
}

/// It is not passed over: a misspelled `issuer` would widen every order. Only its start is quoted, as it may be a token.
fn first_unknown(cells: &[&str]) -> String {
    let unknown = cells
        .iter()
        .find(|cell| column(cell).is_none())
        .map(|cell| cell.chars().take(24).collect::<String>());
    unknown
        .map(|name| format!("there is no such column as `{}`; ", safe(&name)))
        .unwrap_or_default()
}

fn members(columns: &[Column], cells: &[&str], is_guessed: bool) -> Result<Value, String> {
    let mut members = Map::new();
    for (index, cell) in cells
        .iter()
        .enumerate()
        .filter(|(_, cell)| !cell.is_empty())
    {
        let (name, value) = match columns.get(index).unwrap_or(&Column::Unnamed) {
            Column::Unnamed => {
                return Err(format!("column {} has no name in the header", index + 1));
            }
            Column::Member("kind") => {
                let kinds = Kind::ALL.map(Kind::name);
                // Without the last: a whole issuer is not revoked by one line among many.
                let expected = || {
                    format!(
                        "the kind must be one of {}",
                        kinds[..kinds.len() - 1].join(", ")
                    )
                };
                (
                    "kind",
                    kind(&cell.to_lowercase()).ok_or_else(expected)?.name(),
                )
            }
            Column::Member("id") | Column::Of(_) => ("id", identifier(cell, is_guessed)?),
            Column::Member(name) => (*name, *cell),
        };
        members.insert(name.into(), value.into());
    }
    for column in columns {
        match column {
            Column::Of(kind) => drop(members.insert("kind".into(), kind.name().into())),
            Column::Member(name @ ("kind" | "message")) if !members.contains_key(*name) => {
                return Err(format!("the {name} is empty"));
            }
            _ => {}
        }
    }
    Ok(members.into())
}

/// Refuses what would be revoked without a complaint, and without effect.
fn identifier(cell: &str, is_guessed: bool) -> Result<&str, String> {
    if is_guessed && !cell.is_ascii() {
        return Err(format!(
            "the file is not in Unicode, so {cell} may be misread; save it as CSV UTF-8"
        ));
    }
    let is_digits = |text: &str| {
        text.chars()
            .all(|c| c.is_ascii_digit() || c == '.' || c == ',')
    };
    if cell
        .split_once("E+")
        .is_some_and(|(digits, exponent)| is_digits(digits) && is_digits(exponent))
    {
        return Err(format!(
            "a spreadsheet has rounded the id to {cell}; format its column as text"
        ));
    }
    if cell.contains(char::is_control) || cell.starts_with('"') {
        return Err("the id has a line break, another control character or a stray quote".into());
    }
    // A spreadsheet's way to keep leading zeros.
    Ok(cell
        .strip_prefix("=\"")
        .and_then(|text| text.strip_suffix('"'))
        .unwrap_or(cell))
}

fn kind(name: &str) -> Option<Kind> {
    Kind::ALL
        .into_iter()
        .find(|kind| kind.name() == name && *kind != Kind::Issuer)
}

fn trimmed(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}')
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_usual_shape_reads_alike() {
        for content in [
            "kind,id\nuser,jane\nKind,ID\nuser,007\n",
            "sep=;\n\n ID ;Kind;\n\"jane\";USER;\n;;\n=\"007\";user",
            "# Leavers\nUser\n\njane\u{a0}\n007\njane\n",
            "kind\tid\treason\nuser\tjane\nuser\t007\t\n",
        ] {
            let read: Vec<_> = rows(content.as_bytes())
                .unwrap()
                .into_iter()
                .map(|row| row.members.unwrap())
                .collect();
            assert_eq!(
                read,
                ["jane", "007"].map(|id| json!({"kind": "user", "id": id})),
                "{content}"
            );
        }
    }

    #[test]
    fn only_an_id_needs_its_encoding_to_be_certain() {
        let read = rows(b"user,reason\njane,cong\xe9\njos\xe9,left\n").unwrap();
        assert_eq!(
            read[0].members,
            Ok(json!({"kind": "user", "id": "jane", "reason": "congé"}))
        );
        assert!(read[1].members.as_ref().unwrap_err().contains("UTF-8"));
    }

    #[test]
    fn a_bad_line_is_named_by_its_number() {
        let content = "\nkind,id\n\nusr,a\nuser,b\n\n\nuser,1.23E+11\nuser,c,d\nissuer,e\n";
        let bad = rows(content.as_bytes())
            .unwrap()
            .into_iter()
            .filter(|row| row.members.is_err());
        assert_eq!(
            bad.filter_map(|row| row.line).collect::<Vec<_>>(),
            [4, 8, 9, 10]
        );
        for content in ["jane\njoe\n", "user,email\na,b\n", "user,isuer\na,b\n"] {
            assert!(
                rows(content.as_bytes())
                    .err()
                    .unwrap()
                    .to_string()
                    .starts_with("line 1: "),
                "{content}"
            );
        }
    }
}
