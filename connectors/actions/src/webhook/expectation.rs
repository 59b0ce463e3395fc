//! `expect_json`, for an API that reports a failure with the status 200.

use std::mem::discriminant;

use rescind_schemas::{Claims, parse_json};
use serde_json::Value;

/// It names only what the configuration does, since an answer may echo the request.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Unexpected {
    #[error("the answer is not the JSON object that expect_json describes")]
    NoObject,
    #[error("the answer lacks the member `{0}`, which expect_json names")]
    Missing(String),
    #[error("the answer's `{0}` is of another type than in expect_json")]
    OtherType(String),
    #[error("the answer's `{0}` is not what expect_json says")]
    OtherValue(String),
}

/// The answer may have further members, at any depth.
pub(super) fn check(body: &[u8], expected: &Claims) -> Result<(), Unexpected> {
    let given: Claims = parse_json(body).map_err(|_| Unexpected::NoObject)?;
    compare(&given, expected, "")
}

/// `prefix` is the path of these objects, with a dot.
fn compare(given: &Claims, expected: &Claims, prefix: &str) -> Result<(), Unexpected> {
    for (name, expected) in expected {
        let path = format!("{prefix}{name}");
        let Some(given) = given.get(name) else {
            return Err(Unexpected::Missing(path));
        };
        match (given, expected) {
            (Value::Object(given), Value::Object(expected)) => {
                compare(given, expected, &(path + "."))?
            }
            _ if discriminant(given) != discriminant(expected) => {
                return Err(Unexpected::OtherType(path));
            }
            // JSON does not tell 1 from 1.0.
            _ if given.is_f64() != expected.is_f64() && given.as_f64() == expected.as_f64() => {}
            _ if given != expected => return Err(Unexpected::OtherValue(path)),
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_expected_member_must_be_there_with_its_value() {
        let expected = json!({"ok": true, "result": {"code": 0}});
        for (answer, verdict) in [
            (
                r#"{"ok": true, "result": {"code": 0.0, "n": 2}, "id": 7}"#,
                Ok(()),
            ),
            ("\u{feff}{\"ok\": true, \"result\": {\"code\": 0}}", Ok(())),
            (
                r#"{"ok": "true", "result": {"code": 0}}"#,
                Err(Unexpected::OtherType("ok".into())),
            ),
            (
                r#"{"ok": true, "result": {"code": 0.5}}"#,
                Err(Unexpected::OtherValue("result.code".into())),
            ),
            (r#"{"ok": true}"#, Err(Unexpected::Missing("result".into()))),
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
