//! The configuration before it has types: the file, the environment, presets and `_file` keys, in that order.

use std::path::Path;

use serde::de::DeserializeOwned;
use toml::{Table, Value};

use super::{environment::Override, presets};
use crate::text;

/// Their keys are claims' names, so `_file` means nothing in them.
const FREE_FORM: [&str; 2] = ["require_claims", "refuse_claims"];

pub struct Document {
    root: Value,
    overrides: Vec<Override>,
}

impl Document {
    pub fn new(toml: &str, folder: &Path, mut overrides: Vec<Override>) -> Result<Self, String> {
        // The parser's own report quotes the line, which may hold a secret.
        let mut root = Value::Table(toml.parse().map_err(|error: toml::de::Error| {
            let before = toml
                .get(..error.span().map_or(0, |span| span.start))
                .unwrap_or_default();
            format!(
                "line {}: {}",
                before.matches('\n').count() + 1,
                error.message()
            )
        })?);
        for variable in &mut overrides {
            variable.apply(&mut root)?;
        }
        presets::apply(&mut root)?;
        read_files(&mut root, "", folder)?;
        Ok(Self { root, overrides })
    }

    /// A section that is left out is an empty one.
    pub fn take<T: DeserializeOwned>(&mut self, name: &str) -> Result<T, String> {
        let section = self.root.as_table_mut().and_then(|root| root.remove(name));
        self.typed(name, section.unwrap_or_else(|| Table::new().into()))
    }

    /// Part of a section that two owners share.
    pub fn take_keys<T: DeserializeOwned>(
        &mut self,
        name: &str,
        keys: &[&str],
    ) -> Result<T, String> {
        let mut section = self.root.get_mut(name).and_then(Value::as_table_mut);
        let part = keys
            .iter()
            .filter_map(|key| section.as_mut()?.remove_entry(*key))
            .collect::<Table>();
        self.typed(name, part.into())
    }

    pub fn finish(self) -> Result<(), String> {
        match self.root.as_table().and_then(|root| root.keys().next()) {
            Some(unknown) => Err(format!("{unknown}: there is no such section")),
            None => Ok(()),
        }
    }

    fn typed<T: DeserializeOwned>(&mut self, name: &str, mut section: Value) -> Result<T, String> {
        loop {
            let error = match serde_path_to_error::deserialize::<_, T>(section.clone()) {
                Ok(typed) => return Ok(typed),
                Err(error) => error,
            };
            let key = format!("{name}.{}", error.path())
                .trim_end_matches('.')
                .to_owned();
            let why = without_values(error.inner().message());
            let Some(variable) = self
                .overrides
                .iter_mut()
                .find(|variable| variable.key() == key)
            else {
                return Err(format!("{key}: {why}"));
            };
            if !variable.retry(&mut section) {
                return Err(format!("{key}: {why} (set by {})", variable.name));
            }
        }
    }
}

/// Replaces each `name_file = "path"` by `name = "the file's text"`.
fn read_files(value: &mut Value, key: &str, folder: &Path) -> Result<(), String> {
    let Value::Table(table) = value else {
        return Ok(());
    };
    for name in table.keys().cloned().collect::<Vec<_>>() {
        let full = format!("{key}{name}");
        match (name.strip_suffix("_file"), &mut table[&name]) {
            (Some(plain), Value::String(path)) => {
                let path = folder.join(path);
                let content = text::read(&path)
                    .map_err(|error| format!("{full}: {}: {error}", path.display()))?;
                table.remove(&name);
                if table.insert(plain.into(), content.trim().into()).is_some() {
                    return Err(format!("{full}: excludes {plain}"));
                }
            }
            (_, inner) if !FREE_FORM.contains(&name.as_str()) => {
                read_files(inner, &format!("{full}."), folder)?
            }
            _ => {}
        }
    }
    Ok(())
}

/// serde quotes a string that stands where something else belongs.
fn without_values(message: &str) -> String {
    match message
        .split_once("string \"")
        .zip(message.rsplit_once("\", expected"))
    {
        Some(((before, _), (_, after))) => format!("{before}a string, expected{after}"),
        None => message.into(),
    }
}
