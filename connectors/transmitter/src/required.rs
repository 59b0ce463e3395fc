//! The members that CAEP and RISC require of an event, in the form that they require.
//!
//! We take events that lack them, and signals and orders never have them, but a strict receiver
//! refuses the whole SET. What is filled in must not change what the event does at the receiver.

use rescind_schemas::{ALL_FACTORS, Event, Notice};
use serde_json::{Value, json};

const CHANGE_TYPES: [&str; 4] = ["create", "revoke", "update", "delete"];
const INITIATORS: [&str; 4] = ["admin", "user", "policy", "system"];
const RISK_LEVELS: [&str; 3] = ["LOW", "MEDIUM", "HIGH"];
const DIRECTIONS: [&str; 2] = ["increase", "decrease"];

/// `name` is the event's short name, and `members` an object.
pub(crate) fn complete(name: &str, members: &mut Value, notice: &Notice) {
    let event = members
        .as_object()
        .and_then(|members| Event::parse(name, members).ok());
    match event {
        Some(Event::CredentialChanged { created, .. }) => {
            // It lifts a reset that names no type, and no other.
            fill(members, "credential_type", "unknown");
            if !created {
                keep_if_one_of(members, "change_type", &CHANGE_TYPES[1..]);
            }
            fill(members, "change_type", "update");
        }
        // A change of any credential then lifts the reset, as it does here.
        Some(Event::CredentialCompromised { .. }) => fill(members, "credential_type", ALL_FACTORS),
        // One claim at least must have changed. A Rescind that updates claims cannot store a list of
        // objects, and so expires the tokens, as it would have without any claim.
        Some(Event::ClaimsChanged(claims)) if claims.is_empty() => {
            members["claims"] = json!({"rescind_outdated": [{"issued_by": notice.at.0}]});
        }
        Some(Event::AssuranceChanged { level }) => {
            let is_nist = level
                .to_lowercase()
                .trim_start_matches("nist-")
                .starts_with("aal");
            fill(
                members,
                "namespace",
                if is_nist { "NIST-AAL" } else { "unknown" },
            );
            keep_if_one_of(members, "change_direction", &DIRECTIONS);
        }
        Some(Event::ComplianceChanged { compliant }) => {
            let status = |compliant| {
                if compliant {
                    "compliant"
                } else {
                    "not-compliant"
                }
            };
            members["current_status"] = status(compliant).into();
            keep_if_one_of(members, "previous_status", &[true, false].map(status));
            fill(members, "previous_status", status(!compliant));
        }
        Some(Event::RiskChanged(level)) => {
            members["current_level"] = level.name().to_uppercase().into();
            keep_if_one_of(members, "previous_level", &RISK_LEVELS);
            fill(members, "principal", notice.scope.name());
            members["principal"] = members["principal"].as_str().map(str::to_uppercase).into();
        }
        _ => {}
    }
    keep_if_one_of(members, "initiating_entity", &INITIATORS);
    keep_if_translated(members, "reason_user");
    keep_if_translated(members, "reason_admin");
    // The Interoperability Profile requires it of every event.
    if members.get("reason_admin").is_none() {
        let reason = format!("{} from {}", notice.event, notice.source.name());
        members["reason_admin"] = json!({"en": reason});
    }
}

fn fill(members: &mut Value, name: &str, default: &str) {
    if members[name].as_str().is_none_or(str::is_empty) {
        members[name] = default.into();
    }
}

/// In the standard's own spelling.
fn keep_if_one_of(members: &mut Value, name: &str, words: &[&str]) {
    let Some(given) = take(members, name) else {
        return;
    };
    let given = given.as_str().unwrap_or_default();
    if let Some(word) = words.iter().find(|word| word.eq_ignore_ascii_case(given)) {
        members[name] = (*word).into();
    }
}

/// A reason is an object of texts by their language. A bare text is taken for English.
fn keep_if_translated(members: &mut Value, name: &str) {
    match take(members, name) {
        Some(Value::String(text)) if !text.is_empty() => members[name] = json!({"en": text}),
        Some(Value::Object(mut texts)) => {
            texts.retain(|_, text| text.is_string());
            if !texts.is_empty() {
                members[name] = texts.into();
            }
        }
        _ => {}
    }
}

fn take(members: &mut Value, name: &str) -> Option<Value> {
    members.as_object_mut()?.remove(name)
}
