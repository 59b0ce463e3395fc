//! From a member of an index to the key of its session.
//!
//! Applications write a member with the serializer that they use for every value. So an id may be
//! bare, quoted as JSON, or a serialized Java string, as Spring Session has it. Some list the whole key.

use crate::template::Template;

/// The start of a Java serialization stream, and the tag of a string of less than 64 KiB.
const JAVA_STRING: [u8; 5] = [0xac, 0xed, 0, 5, 0x74];

/// The keys that `member` may stand for, none of which lies outside `session_key`. There are none
/// if it is not text in any known encoding.
pub(super) fn session_keys(member: &[u8], session_key: &Template) -> Vec<String> {
    let mut texts = Vec::new();
    texts.extend(str::from_utf8(member).ok().map(String::from));
    texts.extend(serde_json::from_slice::<String>(member).ok());
    texts.extend(java_string(member).map(String::from));
    let mut keys = Vec::new();
    for text in texts {
        keys.extend(session_key.render(|_| Some(text.as_str().into())));
        let after_the_start = text.strip_prefix(session_key.start());
        if after_the_start.is_some_and(|rest| rest.ends_with(session_key.end())) {
            keys.push(text);
        }
    }
    keys
}

fn java_string(bytes: &[u8]) -> Option<&str> {
    let (length, text) = bytes.strip_prefix(&JAVA_STRING)?.split_first_chunk()?;
    let is_whole = usize::from(u16::from_be_bytes(*length)) == text.len();
    str::from_utf8(text).ok().filter(|_| is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(member: &[u8]) -> Vec<String> {
        session_keys(member, &Template::parse("s:{id}:data", &["id"]).unwrap())
    }

    #[test]
    fn every_encoding_of_an_id_or_a_key_leads_to_the_session() {
        for member in [
            &b"ab"[..],
            br#""ab""#,
            b"\xac\xed\0\x05t\0\x02ab",
            b"s:ab:data",
            br#""s:ab:data""#,
        ] {
            assert!(keys(member).contains(&"s:ab:data".into()), "{member:?}");
        }
    }

    #[test]
    fn no_member_names_a_key_of_another_kind() {
        assert_eq!(keys(b"user:7"), ["s:user:7:data"]);
        assert_eq!(keys(b"s:data"), ["s:s:data:data"]);
        assert!(keys(b"\xac\xed\0\x05t\0\x09ab").is_empty());
    }
}
