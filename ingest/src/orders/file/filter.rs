//! Applies `--where`, and keeps account of what it leaves out.
//!
//! A leaver whose status is mistyped is left out like someone who stays, so the account names the
//! rarest values first, and warns of rows that nearly meet the condition.

use std::collections::BTreeMap;

use super::{
    header::shortened,
    layout::Layout,
    selection::{Selection, comparable},
    table::Cells,
};

const MAX_SHOWN: usize = 12;

pub(super) struct Filter<'a> {
    /// The values that each column may have.
    wanted: BTreeMap<usize, Vec<Wanted<'a>>>,
    columns: usize,
    /// How many rows each value has kept out.
    left_out: BTreeMap<String, usize>,
    /// The first line at which each value nearly met the condition.
    near_misses: BTreeMap<String, usize>,
}

struct Wanted<'a> {
    given: &'a str,
    comparable: String,
    is_seen: bool,
}

impl<'a> Filter<'a> {
    pub fn new(layout: &Layout, selection: &'a Selection) -> Self {
        let mut wanted = BTreeMap::<usize, Vec<Wanted<'_>>>::new();
        for (column, condition) in layout.conditions.iter().zip(&selection.conditions) {
            wanted.entry(*column).or_default().push(Wanted {
                given: &condition.value,
                comparable: comparable(&condition.value),
                is_seen: false,
            });
        }
        Self {
            wanted,
            columns: layout.header.width(),
            left_out: BTreeMap::new(),
            near_misses: BTreeMap::new(),
        }
    }

    pub fn keeps(&mut self, row: &Cells) -> bool {
        let mut is_kept = true;
        for (&column, wanted) in &mut self.wanted {
            let cell = row.get(column);
            let value = comparable(cell);
            if let Some(met) = wanted.iter_mut().find(|wanted| wanted.comparable == value) {
                met.is_seen = true;
                continue;
            }
            // A row is accounted for once, by the first column that keeps it out.
            if !is_kept {
                continue;
            }
            is_kept = false;
            *self.left_out.entry(shortened(cell)).or_default() += 1;
            // In a row that lacks a cell, the value may have slid into another column.
            let text = if row.count() < self.columns {
                &row.text
            } else {
                cell
            };
            if wanted.iter().any(|wanted| has_word(text, wanted.given)) {
                self.near_misses.entry(shortened(cell)).or_insert(row.line);
            }
        }
        is_kept
    }

    /// `None` if every row was kept.
    pub fn account(&self) -> Option<String> {
        let mut values: Vec<_> = self.left_out.iter().collect();
        values.sort_by_key(|(_, rows)| **rows);
        let mut shown = Vec::new();
        for (value, rows) in values.iter().take(MAX_SHOWN) {
            shown.push(format!("`{value}` ({rows})"));
        }
        if values.len() > MAX_SHOWN {
            shown.push("and commoner values".into());
        }
        (!shown.is_empty())
            .then(|| format!("--where leaves out the rows with {}", shown.join(", ")))
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (value, line) in self.near_misses.iter().take(MAX_SHOWN) {
            warnings.push(format!(
                "line {line}: it nearly meets --where, but is left out, as is every row with `{value}`"
            ));
        }
        for wanted in self.wanted.values().flatten() {
            if !wanted.is_seen {
                warnings.push(format!(
                    "no row has the value `{}` of --where",
                    wanted.given
                ));
            }
        }
        warnings
    }
}

/// `Terminated - voluntary` has the word `terminated`. `Inactive` has not the word `active`.
fn has_word(text: &str, word: &str) -> bool {
    let text = text.to_lowercase();
    let word = word.to_lowercase();
    !word.is_empty()
        && text.match_indices(&word).any(|(start, _)| {
            !text[..start].ends_with(char::is_alphanumeric)
                && !text[start + word.len()..].starts_with(char::is_alphanumeric)
        })
}
