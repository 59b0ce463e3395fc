//! `RESCIND_GATE__LISTEN` overrides `gate.listen`, and so on.

use std::ffi::OsString;

use rescind_schemas::setup::Mistake;
use toml::{Table, Value};

use super::error::BrokenRule;

pub struct Override {
    pub name: String,
    /// Spelled as the file spells it, once it is applied.
    path: Vec<String>,
    /// What its text may mean, the likeliest last: a variable does not say whether `123` is a number or a secret.
    meanings: Vec<Value>,
}

/// Those without `__` are not ours: Kubernetes sets `RESCIND_PORT` for a service of that name.
pub fn overrides(variables: impl Iterator<Item = (OsString, OsString)>) -> Vec<Override> {
    let mut found = Vec::new();
    for (name, text) in variables {
        let Ok(name) = name.into_string() else {
            continue;
        };
        let Some(path) = name
            .strip_prefix("RESCIND_")
            .filter(|path| path.contains("__"))
        else {
            continue;
        };
        found.push(Override {
            path: path.split("__").map(str::to_lowercase).collect(),
            meanings: meanings(text.to_string_lossy().trim_end_matches(['\r', '\n'])),
            name,
        });
    }
    found.sort_by(|a, b| a.path.cmp(&b.path));
    found
}

fn meanings(text: &str) -> Vec<Value> {
    let list = text
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
        .collect::<Vec<_>>()
        .into();
    match text.parse::<Value>() {
        Ok(literal @ (Value::Array(_) | Value::Table(_))) => vec![text.into(), literal],
        Ok(literal @ (Value::Integer(_) | Value::Float(_) | Value::Boolean(_))) => {
            vec![list, literal, text.into()]
        }
        _ => vec![list, text.into()],
    }
}

impl Override {
    /// Puts its likeliest meaning in its place, and makes the tables on the way there.
    pub fn apply(&mut self, root: &mut Table) -> Result<(), Mistake> {
        let Some((section, rest)) = self.path.split_first_mut() else {
            return Ok(());
        };
        let mut place = entry(root, section);
        let depth = rest.len();
        for (level, part) in rest.iter_mut().enumerate() {
            let inner = match place {
                Value::Table(table) => {
                    if level + 1 == depth {
                        table.remove(&twin(&spelled(table, part)));
                    }
                    Some(entry(table, part))
                }
                Value::Array(items) => part
                    .parse()
                    .ok()
                    .and_then(|index: usize| items.get_mut(index)),
                _ => None,
            };
            let Some(inner) = inner else {
                return Err(Mistake::new(
                    &self.name,
                    BrokenRule::NoPlaceForVariable(part.clone()),
                ));
            };
            place = inner;
        }
        *place = self.meanings.pop().unwrap_or_else(|| "".into());
        Ok(())
    }

    /// As mistakes name it: `gate.routes[0].path`.
    pub fn key(&self) -> String {
        let mut key = String::new();
        for part in &self.path {
            if part.parse::<usize>().is_ok() {
                key += &format!("[{part}]");
            } else {
                key += &format!(".{part}");
            }
        }
        key.trim_start_matches('.').into()
    }

    /// The next likeliest, for when the last one did not fit.
    pub fn next_meaning(&mut self) -> Option<Value> {
        self.meanings.pop()
    }
}

/// A variable's name has no lower case, no `-` and no `.`, but the file's key may.
fn spelled(table: &Table, part: &str) -> String {
    let mut keys = table.keys();
    let key = keys.find(|key| key.to_lowercase().replace(['-', '.'], "_") == part);
    key.map_or(part, String::as_str).into()
}

/// Also respells `part` as the table has it.
fn entry<'a>(table: &'a mut Table, part: &mut String) -> &'a mut Value {
    *part = spelled(table, part);
    table
        .entry(part.as_str())
        .or_insert_with(|| Table::new().into())
}

/// A variable for `secret` replaces the file's `secret_file` too, and the other way round.
fn twin(key: &str) -> String {
    match key.strip_suffix("_file") {
        Some(plain) => plain.into(),
        None => format!("{key}_file"),
    }
}
