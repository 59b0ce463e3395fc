//! Checks the manual's list of keys against the types.

use std::{collections::BTreeSet, path::Path};

use rescind_schemas::setup::Mistake;

use super::Config;

/// A heading of the reference, such as "`[ingest]`, `[admin]`", with the rows below it.
struct Section {
    tables: Vec<String>,
    rows: Vec<Row>,
}

struct Row {
    key: String,
    default: String,
}

fn sections() -> Vec<Section> {
    let mut sections: Vec<Section> = Vec::new();
    let page = std::fs::read_to_string("docs/reference/configuration.md").unwrap();
    for line in page.lines() {
        if line.starts_with('#') && line.contains("`[") {
            let tables = quoted(line).into_iter().collect();
            sections.push(Section {
                tables,
                rows: Vec::new(),
            });
        } else if let Some(section) = sections.last_mut()
            && line.starts_with("| `")
        {
            let cells = Vec::from_iter(line.split('|').map(str::trim));
            section.rows.push(Row {
                key: cells[1].trim_matches('`').into(),
                default: cells[2].into(),
            });
        }
    }
    sections
}

fn quoted(text: &str) -> BTreeSet<String> {
    text.split('`')
        .skip(1)
        .step_by(2)
        .map(String::from)
        .collect()
}

/// What is said of `key`, if the table has nothing else.
fn mistake_of(table: &str, key: &str, value: &str) -> Option<String> {
    let toml = match table {
        "[actions.NAME]" => format!("{table}\nkind = 'webhook'\n{key} = {value}"),
        "[actions.NAME.client]" => {
            format!("[actions.NAME]\nkind = 'webhook'\n{table}\n{key} = {value}")
        }
        _ if table.starts_with("[actions.") => {
            format!("[actions.NAME]\nkind = 'sessions'\n{table}\n{key} = {value}")
        }
        _ => format!("{table}\n{key} = {value}"),
    };
    let mistakes = Config::parse(&toml, Path::new(""), Vec::new()).err()?;
    let mut of_the_key = mistakes
        .iter()
        .filter(|mistake| mistake.key.ends_with(&format!(".{key}")));
    of_the_key.next().map(Mistake::to_string)
}

/// The refusal of an unknown key lists the known ones, also of a type that is private to its crate.
fn keys_of(table: &str) -> BTreeSet<String> {
    let refusal =
        mistake_of(table, "unheard_of", "1").unwrap_or_else(|| panic!("{table} takes any key"));
    let mut keys = quoted(refusal.split_once("expected").unwrap().1);
    if table == "[gate]" {
        keys.extend(keys_of("[admin]"));
    }
    keys
}

#[test]
fn every_key_has_a_row_or_a_heading_and_no_other_has() {
    let sections = sections();
    let headings = sections.iter().flat_map(|section| &section.tables);
    let paths = BTreeSet::from_iter(headings.map(|table| table.trim_matches(['[', ']'])));
    assert!(paths.len() > 20, "{paths:?}");
    for section in &sections {
        let mut documented = BTreeSet::from_iter(section.rows.iter().map(|row| row.key.clone()));
        // It is resolved before any type sees its table.
        documented.remove("preset");
        for table in &section.tables {
            let path = table.trim_matches(['[', ']']);
            let mut keys = keys_of(table);
            keys.retain(|key| !paths.contains(&*format!("{path}.{key}")));
            assert_eq!(documented, keys, "{table}");
        }
    }
}

#[test]
fn every_literal_default_is_a_value_of_its_key() {
    let mut tried = 0;
    for section in sections() {
        let table = &section.tables[0];
        for Row { key, default } in &section.rows {
            let literal = default.trim_matches('`');
            if default.starts_with('`') && literal.parse::<toml::Value>().is_ok() {
                let mistake = mistake_of(table, key, literal).unwrap_or_default();
                // A key may need another, such as `kind`.
                assert!(!mistake.contains("expected"), "{mistake}");
                tried += 1;
            }
        }
    }
    assert!(tried > 40, "{tried}");
}
