//! The identifiers inside a signal's subject, which no signature obliges us to keep as they came.

use rescind_schemas::Kind;
use serde_json::Value;

use super::{
    parsed::{Flawed, Warning},
    parser::parse,
};

/// The members of a simple subject that hold an identifier, with their kind where the format fixes it.
const ID_MEMBERS: [(&str, Option<Kind>); 9] = [
    ("email", Some(Kind::Email)),
    ("phone_number", Some(Kind::Phone)),
    ("phone", Some(Kind::Phone)),
    ("jti", Some(Kind::Token)),
    ("client_id", Some(Kind::Application)),
    ("sub", None),
    ("id", None),
    ("uri", None),
    ("url", None),
];

/// Cleans each identifier in place. `kind` is what the subject names unless its format says otherwise.
pub(crate) fn clean_subject(subject: &mut Value, kind: Kind) -> Result<Vec<Warning>, Flawed> {
    let mut warnings = Vec::new();
    for (name, value) in subject.as_object_mut().into_iter().flatten() {
        match value {
            Value::String(text) if !text.is_empty() => {
                let Some((_, fixed)) = ID_MEMBERS.iter().find(|(member, _)| member == name) else {
                    continue;
                };
                let kind = fixed.unwrap_or(kind);
                let parsed = parse(kind, text).map_err(|flaw| Flawed { kind, flaw })?;
                *text = parsed.id;
                warnings.extend(parsed.warnings);
            }
            Value::Array(aliases) if name == "identifiers" => {
                for alias in aliases {
                    warnings.extend(clean_subject(alias, kind)?);
                }
            }
            Value::Object(_) => {
                if let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.name() == name) {
                    warnings.extend(clean_subject(value, kind)?);
                }
            }
            _ => {}
        }
    }
    Ok(warnings)
}
