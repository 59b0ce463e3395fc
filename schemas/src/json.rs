//! JSON that other parties wrote.
//!
//! It is read leniently, since refusing a token or an event over a display name would lock a user
//! out or lose a revocation. Its errors never quote it, since it may hold a bearer token and they
//! end up in logs.

use serde::de::DeserializeOwned;

use crate::without_bom;

/// What is wrong with some JSON, in words that repeat none of it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct JsonError(String);

/// Reads JSON that may start with a byte-order mark, or hold half of a character, as when a sender
/// cuts a name short in the middle of an emoji. Such a half becomes U+FFFD.
pub fn parse_json<T: DeserializeOwned>(json: &[u8]) -> Result<T, JsonError> {
    let json = without_bom(json);
    match serde_json::from_slice(json) {
        Ok(value) => Ok(value),
        Err(error) if error.is_data() => Err(error.into()),
        Err(_) => {
            let mended = without_lone_surrogates(&String::from_utf8_lossy(json));
            Ok(serde_json::from_str(&mended)?)
        }
    }
}

impl From<serde_json::Error> for JsonError {
    fn from(error: serde_json::Error) -> Self {
        let message = error.to_string();
        if !error.is_data() || message.starts_with("missing field") {
            return Self(message);
        }
        // serde quotes what it found, and then says what it expected in the program's own words.
        let found = if message.starts_with("unknown field") {
            "a member is unknown"
        } else {
            "a value is of the wrong type, or unknown"
        };
        match message.rsplit_once(", expected ") {
            Some((_, expected)) => Self(format!("{found}: expected {expected}")),
            None if message.starts_with("expected ") => Self(message),
            None => Self(found.into()),
        }
    }
}

fn without_lone_surrogates(json: &str) -> String {
    const ESCAPE_LENGTH: usize = r"\uD83D".len();
    let mut mended = String::with_capacity(json.len());
    let mut rest = json;
    while let Some(backslash) = rest.find('\\') {
        let (before, escape) = rest.split_at(backslash);
        mended.push_str(before);
        let next_unit = escape.get(ESCAPE_LENGTH..).and_then(escaped_unit);
        let kept = match (escaped_unit(escape), next_unit) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => 2 * ESCAPE_LENGTH,
            (Some(0xD800..=0xDFFF), _) => {
                mended.push(char::REPLACEMENT_CHARACTER);
                rest = &escape[ESCAPE_LENGTH..];
                continue;
            }
            // The second backslash of a pair starts no escape.
            _ if escape.starts_with(r"\\") => 2,
            _ => 1,
        };
        mended.push_str(&escape[..kept]);
        rest = &escape[kept..];
    }
    mended + rest
}

/// The UTF-16 code unit of the `\uXXXX` that `text` starts with.
fn escaped_unit(text: &str) -> Option<u16> {
    let digits = text.strip_prefix(r"\u")?.get(..4)?;
    u16::from_str_radix(digits, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Signal;

    #[test]
    fn half_a_character_is_replaced_and_whole_ones_stay() {
        let cases: [(&[u8], &str); 5] = [
            (br#""a\ud83d""#, "a\u{fffd}"),
            (br#""\ude00\ud83d\ude00""#, "\u{fffd}😀"),
            (br#""\ud83d\ud83d\ude00""#, "\u{fffd}😀"),
            (br#""\\ud83d \ud83d\n""#, "\\ud83d \u{fffd}\n"),
            (b"\"a\xf0\x9f\"", "a\u{fffd}"),
        ];
        for (json, expected) in cases {
            assert_eq!(parse_json::<String>(json).unwrap(), expected);
        }
    }

    #[test]
    fn an_error_quotes_nothing() {
        for json in [
            r#""SECRET""#,
            r#""a, expected SECRET""#,
            r#"{"signal_type": "SECRET"}"#,
            r#"{"source": ["SECRET"]}"#,
            r#"{"source": SECRET}"#,
        ] {
            let error = parse_json::<Signal>(json.as_bytes()).unwrap_err();
            assert!(!error.to_string().contains("SECRET"), "{error}");
        }
    }
}
