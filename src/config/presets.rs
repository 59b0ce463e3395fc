//! `preset = "keycloak"` fills in what `presets.toml` knows about that product.

use toml::{Table, Value};

pub fn apply(root: &mut Value) -> Result<(), String> {
    let presets: Table = include_str!("presets.toml")
        .parse()
        .map_err(|_| "the built-in presets are broken")?;
    for section in ["issuers", "transmitters", "streams", "clients"] {
        let parties = root
            .get_mut(section)
            .and_then(Value::as_table_mut)
            .into_iter()
            .flatten();
        for (name, party) in parties {
            let Some(wanted) = party
                .as_table_mut()
                .and_then(|party| party.remove("preset"))
            else {
                continue;
            };
            let preset = wanted
                .as_str()
                .and_then(|wanted| presets.get(wanted))
                .ok_or_else(|| {
                    let known: Vec<_> = presets.keys().map(String::as_str).collect();
                    format!(
                        "{section}.{name}.preset: expected one of {}",
                        known.join(", ")
                    )
                })?;
            if let Some(defaults) = preset.get(section) {
                fill(party, defaults);
            }
        }
    }
    Ok(())
}

fn fill(given: &mut Value, defaults: &Value) {
    if let (Value::Table(given), Value::Table(defaults)) = (given, defaults) {
        for (key, default) in defaults {
            fill(given.entry(key).or_insert_with(|| default.clone()), default);
        }
    }
}
