//! `preset = "keycloak"` fills in what `presets.toml` knows about that product.

use rescind_schemas::setup::Mistakes;
use toml::{Table, Value};

use super::error::BrokenRule;

pub fn apply(root: &mut Table, mistakes: &mut Mistakes) {
    // Were the file broken, no preset would be known, and their tests would fail.
    let presets: Table = include_str!("presets.toml").parse().unwrap_or_default();
    for section in ["issuers", "transmitters", "streams", "clients"] {
        let Some(Value::Table(tables)) = root.get_mut(section) else {
            continue;
        };
        for (name, table) in tables {
            let Some(wanted) = table
                .as_table_mut()
                .and_then(|table| table.remove("preset"))
            else {
                continue;
            };
            let Some(preset) = wanted.as_str().and_then(|wanted| presets.get(wanted)) else {
                let known = presets.keys().cloned().collect();
                mistakes.add(
                    format!("{section}.{name}.preset"),
                    BrokenRule::UnknownPreset(known),
                );
                continue;
            };
            if let Some(defaults) = preset.get(section) {
                fill(table, defaults);
            }
        }
    }
}

fn fill(given: &mut Value, defaults: &Value) {
    if let (Value::Table(given), Value::Table(defaults)) = (given, defaults) {
        for (key, default) in defaults {
            fill(given.entry(key).or_insert_with(|| default.clone()), default);
        }
    }
}
