//! `RESCIND_GATE__LISTEN` overrides `gate.listen`, and so on.

use std::ffi::OsString;

use toml::{Table, Value};

pub struct Override {
    pub name: String,
    /// Spelled as the file spells it, once it is applied.
    path: Vec<String>,
    /// What its text may mean, the likeliest last: a variable does not say whether `123` is a number or a secret.
    meanings: Vec<Value>,
}

/// Those without `__` are not ours: Kubernetes sets `RESCIND_PORT` for a service of that name.
pub fn overrides(variables: impl Iterator<Item = (OsString, OsString)>) -> Vec<Override> {
    let mut found: Vec<_> = variables
        .filter_map(|(name, text)| {
            let name = name.into_string().ok()?;
            let path = name
                .strip_prefix("RESCIND_")
                .filter(|path| path.contains("__"))?
                .to_lowercase();
            let path = path.split("__").map(String::from).collect();
            Some(Override {
                path,
                meanings: meanings(text.to_string_lossy().trim_end_matches(['\r', '\n'])),
                name,
            })
        })
        .collect();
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
    pub fn apply(&mut self, root: &mut Value) -> Result<(), String> {
        let (depth, mut place) = (self.path.len(), root);
        for (level, part) in self.path.iter_mut().enumerate() {
            place = match place {
                Value::Table(table) => {
                    let spelled = table
                        .keys()
                        .find(|key| key.to_lowercase().replace(['-', '.'], "_") == *part);
                    *part = spelled.unwrap_or(part).clone();
                    if level + 1 == depth {
                        table.remove(
                            &part
                                .strip_suffix("_file")
                                .map_or_else(|| format!("{part}_file"), String::from),
                        );
                    }
                    Some(
                        table
                            .entry(part.as_str())
                            .or_insert_with(|| Table::new().into()),
                    )
                }
                Value::Array(items) => part
                    .parse()
                    .ok()
                    .and_then(|index: usize| items.get_mut(index)),
                _ => None,
            }
            .ok_or_else(|| format!("{}: there is no `{part}` to set", self.name))?;
        }
        *place = self.meanings.pop().unwrap_or_else(|| "".into());
        Ok(())
    }

    /// As errors name it.
    pub fn key(&self) -> String {
        let part = |part: &String| {
            if part.parse::<usize>().is_ok() {
                format!("[{part}]")
            } else {
                format!(".{part}")
            }
        };
        self.path
            .iter()
            .map(part)
            .collect::<String>()
            .trim_start_matches('.')
            .into()
    }

    /// Puts its next meaning into its section, if it has one.
    pub fn retry(&mut self, section: &mut Value) -> bool {
        let place =
            self.path
                .iter()
                .skip(1)
                .try_fold(section, |place, part| match part.parse::<usize>() {
                    Ok(index) if place.is_array() => place.get_mut(index),
                    _ => place.get_mut(part),
                });
        place
            .zip(self.meanings.pop())
            .map(|(place, meaning)| *place = meaning)
            .is_some()
    }
}
