//! The `sub_id` of a forwarded SET.
//!
//! It is built from the identifiers that were enforced, and not copied from the event, so that it
//! holds none which the event's sender could not speak for.

use rescind_schemas::{Kind, Notice};
use serde_json::{Value, json};

/// `None` if no format can name the notice's scope. `iss` is the issuer's, as its tokens spell it.
pub(crate) fn subject(notice: &Notice, iss: &str) -> Option<Value> {
    let user = names(notice, iss, &[Kind::User, Kind::Email, Kind::Phone]);
    // In that event, a simple subject is a device.
    let may_be_simple = notice.narrowed_by.is_empty() && notice.event != "device-compliance-change";
    match notice.scope {
        Kind::Issuer => None,
        Kind::Token | Kind::Grant => names(notice, iss, &[notice.scope]),
        Kind::User if may_be_simple => user,
        scope => {
            let mut complex = notice.narrowed_by.clone();
            complex.insert("format".into(), "complex".into());
            if let Some(user) = user {
                complex.insert("user".into(), user);
            }
            if scope != Kind::User {
                complex.insert(scope.name().into(), names(notice, iss, &[scope])?);
            }
            Some(complex.into())
        }
    }
}

/// The notice's identifiers of these kinds: one as it is, and several as aliases.
fn names(notice: &Notice, iss: &str, kinds: &[Kind]) -> Option<Value> {
    let mut identifiers = Vec::new();
    for &kind in kinds {
        for id in notice.ids(kind) {
            identifiers.push(identifier(iss, kind, id));
        }
    }
    if identifiers.len() > 1 {
        return Some(json!({"format": "aliases", "identifiers": identifiers}));
    }
    identifiers.pop()
}

fn identifier(iss: &str, kind: Kind, id: &str) -> Value {
    match kind {
        Kind::User => json!({"format": "iss_sub", "iss": iss, "sub": id}),
        Kind::Email => json!({"format": "email", "email": id}),
        Kind::Phone => json!({"format": "phone_number", "phone_number": id}),
        Kind::Token => json!({"format": "jwt_id", "iss": iss, "jti": id}),
        // No standard names a grant. Another Rescind reads this.
        Kind::Grant => {
            json!({"format": "oauth_token", "token_type": "refresh_token", "grant_id": id})
        }
        _ => json!({"format": "opaque", "id": id}),
    }
}
