//! The configuration before it has types: the file, the environment, presets and `_file` keys, in that order.
//!
//! serde stops at its first error, and one run should report them all. So a key that serde refuses
//! is noted and taken out, and the rest of its table is read again.

use std::{collections::BTreeMap, path::Path};

use rescind_schemas::setup::{Mistake, Mistakes};
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::{Table, Value};

use super::{environment::Override, error::BrokenRule, files, keys::keys_of, presets};

pub struct Document {
    root: Table,
    overrides: Vec<Override>,
    pub mistakes: Mistakes,
}

/// A table that has been taken out of the document, and has no type yet.
pub struct Section {
    /// Such as `actions.crm`.
    pub path: String,
    pub value: Value,
}

impl Document {
    /// Fails only if the text is no TOML, since then nothing else can be told.
    pub fn new(toml: &str, folder: &Path, mut overrides: Vec<Override>) -> Result<Self, Mistake> {
        let mut root: Table = toml.parse().map_err(|error| syntax_mistake(toml, &error))?;
        let mut mistakes = Mistakes::default();
        for variable in &mut overrides {
            mistakes.note(variable.apply(&mut root));
        }
        presets::apply(&mut root, &mut mistakes);
        files::read_into(&mut root, "", folder, &mut mistakes);
        Ok(Self {
            root,
            overrides,
            mistakes,
        })
    }

    /// A section that is left out is an empty one.
    pub fn section(&mut self, name: &str) -> Section {
        Section {
            path: name.into(),
            value: self
                .root
                .remove(name)
                .unwrap_or_else(|| Table::new().into()),
        }
    }

    /// The tables of a section such as `[issuers]`, by their names.
    pub fn named_sections(&mut self, name: &str) -> BTreeMap<String, Section> {
        let section = self.section(name);
        let mut sections = BTreeMap::new();
        for (inner, value) in self.read::<Table>(section).unwrap_or_default() {
            let path = format!("{name}.{inner}");
            sections.insert(inner, Section { path, value });
        }
        sections
    }

    /// A section in which every key has a default.
    pub fn take<T: DeserializeOwned + Default>(&mut self, name: &str) -> T {
        let section = self.section(name);
        self.read(section).unwrap_or_default()
    }

    /// Those of a section's named tables that can be read.
    pub fn take_named<T: DeserializeOwned>(&mut self, name: &str) -> BTreeMap<String, T> {
        let mut tables = BTreeMap::new();
        for (name, section) in self.named_sections(name) {
            if let Some(table) = self.read(section) {
                tables.insert(name, table);
            }
        }
        tables
    }

    /// Takes the keys of `T` out of a section that several types share.
    pub fn read_part<T: DeserializeOwned>(&mut self, section: &mut Section) -> Option<T> {
        let mut part = Table::new();
        if let Value::Table(table) = &mut section.value {
            for &key in keys_of::<T>() {
                part.extend(table.remove_entry(key));
            }
        }
        self.read(Section {
            path: section.path.clone(),
            value: part.into(),
        })
    }

    /// What can be read of it. `None` if it lacks a key that `T` cannot do without.
    pub fn read<T: DeserializeOwned>(&mut self, mut section: Section) -> Option<T> {
        let mut our_own_doing = Vec::new();
        loop {
            let error = match serde_path_to_error::deserialize(section.value.clone()) {
                Ok(typed) => return Some(typed),
                Err(error) => error,
            };
            let key = format!("{}.{}", section.path, error.path())
                .trim_end_matches('.')
                .to_owned();
            let why = without_values(error.inner().message());
            let variable = self
                .overrides
                .iter_mut()
                .find(|variable| variable.key() == key);
            let rule = match variable {
                None if our_own_doing.contains(&why) => None,
                None => Some(BrokenRule::Malformed(why)),
                Some(variable) => {
                    if let Some(place) = place_at(&mut section.value, error.path().iter())
                        && let Some(meaning) = variable.next_meaning()
                    {
                        *place = meaning;
                        continue;
                    }
                    Some(BrokenRule::MalformedVariable {
                        why,
                        variable: variable.name.clone(),
                    })
                }
            };
            if let Some(rule) = rule {
                self.mistakes.add(key, rule);
            }
            let removed = remove_key_at(&mut section.value, error.path())?;
            our_own_doing.push(format!("missing field `{removed}`"));
        }
    }

    /// Every section that nobody took is one more mistake.
    pub fn finish(mut self) -> Mistakes {
        for name in self.root.keys() {
            self.mistakes.add(name, BrokenRule::UnknownSection);
        }
        self.mistakes
    }
}

/// The parser's own report quotes the line, which may hold a secret.
fn syntax_mistake(toml: &str, error: &toml::de::Error) -> Mistake {
    let start = error.span().map_or(0, |span| span.start);
    let line = toml.get(..start).unwrap_or_default().matches('\n').count() + 1;
    Mistake::new(
        format!("line {line}"),
        BrokenRule::Malformed(error.message().into()),
    )
}

fn place_at<'a, 's>(
    mut value: &'a mut Value,
    path: impl Iterator<Item = &'s Segment>,
) -> Option<&'a mut Value> {
    for segment in path {
        value = match segment {
            Segment::Map { key } => value.get_mut(key)?,
            Segment::Seq { index } => value.get_mut(index)?,
            Segment::Enum { .. } | Segment::Unknown => return None,
        };
    }
    Some(value)
}

/// Removes the last key on `path`. For an array's item that is the whole array, or later items would be misnumbered.
fn remove_key_at(value: &mut Value, path: &serde_path_to_error::Path) -> Option<String> {
    let mut segments = Vec::from_iter(path);
    while let Some(segment) = segments.pop() {
        if let Segment::Map { key } = segment {
            let table = place_at(value, segments.into_iter())?.as_table_mut()?;
            return table.remove_entry(key).map(|(key, _)| key);
        }
    }
    None
}

/// serde quotes a string that stands where something else belongs.
fn without_values(message: &str) -> String {
    if let Some((before, _)) = message.split_once("string \"")
        && let Some((_, after)) = message.rsplit_once("\", expected")
    {
        return format!("{before}a string, expected{after}");
    }
    message.into()
}
