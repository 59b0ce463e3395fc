//! `expect_json`, for an API that reports a failure with the status 200.

use rescind_schemas::{Claims, parse_json};
use serde_json::Value;

/// It names only what the configuration does, since an answer may echo the request.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Unexpected {
    #[error("the answer is not the JSON object that expect_json describes")]
    NoObject,
    #[error("the answer's `{0}` is not what expect_json says")]
    Member(String),
}

/// The answer may have further members, at any depth.
pub(super) fn check(body: &[u8], expected: &Claims) -> Result<(), Unexpected> {
    let given: Claims = parse_json(body).map_err(|_| Unexpected::NoObject)?;
    match first_difference(&given, expected) {
        Some(path) => Err(Unexpected::Member(path)),
        None => Ok(()),
    }
}

fn first_difference(given: &Claims, expected: &Claims) -> Option<String> {
    for (name, expected) in expected {
        let is_equal = match (given.get(name), expected) {
            (Some(Value::Object(given)), Value::Object(expected)) => {
                match first_difference(given, expected) {
                    Some(path) => return Some(format!("{name}.{path}")),
                    None => true,
                }
            }
            // JSON does not tell 1 from 1.0.
            (Some(given), expected) if given.is_f64() != expected.is_f64() => {
                given.as_f64() == expected.as_f64()
            }
            (given, expected) => given == Some(expected),
        };
        if !is_equal {
            return Some(name.clone());
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_expected_member_must_be_there_with_its_value() {
        let expected = json!({"ok": true, "result": {"code": 0}});
        let member = |path: &str| Err(Unexpected::Member(path.into()));
        for (answer, verdict) in [
            (
                r#"{"ok": true, "result": {"code": 0.0, "n": 2}, "id": 7}"#,
                Ok(()),
            ),
            ("\u{feff}{\"ok\": true, \"result\": {\"code\": 0}}", Ok(())),
            (r#"{"ok": "true", "result": {"code": 0}}"#, member("ok")),
            (
                r#"{"ok": true, "result": {"code": 0.5}}"#,
                member("result.code"),
            ),
            (r#"{"ok": true}"#, member("result")),
            ("<html>Log in</html>", Err(Unexpected::NoObject)),
            ("", Err(Unexpected::NoObject)),
        ] {
            assert_eq!(
                check(answer.as_bytes(), expected.as_object().unwrap()),
                verdict,
                "{answer}"
            );
        }
    }
}
