//! `secret_file = "path"` stands for `secret = "the file's text"`, and so for every key.

use std::path::Path;

use rescind_schemas::setup::Mistakes;
use toml::{Table, Value};

use super::error::BrokenRule;
use crate::text;

/// Their keys are claims' names, so `_file` means nothing in them.
const FREE_FORM: [&str; 2] = ["require_claims", "refuse_claims"];

/// `prefix` is the table's path, with a dot. Relative paths start from `folder`.
pub fn read_into(table: &mut Table, prefix: &str, folder: &Path, mistakes: &mut Mistakes) {
    for name in Vec::from_iter(table.keys().cloned()) {
        let key = format!("{prefix}{name}");
        match (name.strip_suffix("_file"), &mut table[&name]) {
            (Some(plain), Value::String(path)) => {
                let path = folder.join(path);
                table.remove(&name);
                if let Err(rule) = read_as(plain, &path, table) {
                    mistakes.add(key, rule);
                }
            }
            (_, Value::Table(inner)) if !FREE_FORM.contains(&name.as_str()) => {
                read_into(inner, &format!("{key}."), folder, mistakes);
            }
            _ => {}
        }
    }
}

fn read_as(key: &str, path: &Path, table: &mut Table) -> Result<(), BrokenRule> {
    let content = text::read(path).map_err(|error| BrokenRule::UnreadableFile {
        path: path.into(),
        error,
    })?;
    if table.insert(key.into(), content.trim().into()).is_some() {
        return Err(BrokenRule::BothFileAndValue(key.into()));
    }
    Ok(())
}
