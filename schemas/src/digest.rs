//! The short hash that names anchors, messages and deliveries.

use std::{borrow::Cow, fmt, str::FromStr};

use aws_lc_rs::digest::{Context, SHA256};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const LENGTH: usize = 14;

/// The first 112 bits of a SHA-256, written as 28 hex digits.
///
/// Hitting one of ten million given digests takes 2^88 tries, and 28 characters is the most that Redis keeps in a
/// 32-byte allocation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; LENGTH]);

impl Digest {
    /// Hashes the parts joined by line feeds. Only the last part may hold one.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut context = Context::new(&SHA256);
        for (index, part) in parts.iter().enumerate() {
            if index > 0 {
                context.update(b"\n");
            }
            context.update(part);
        }
        let mut bytes = [0; LENGTH];
        bytes.copy_from_slice(&context.finish().as_ref()[..LENGTH]);
        Self(bytes)
    }

    /// A new id, for something whose repeats are not to be recognized.
    pub fn random() -> Self {
        Self::of(&[uuid::Uuid::new_v4().as_bytes()])
    }

    /// The hex digits, without an allocation.
    pub fn hex(&self) -> [u8; 2 * LENGTH] {
        std::array::from_fn(|index| {
            let byte = self.0[index / 2];
            let nibble = if index.is_multiple_of(2) {
                byte >> 4
            } else {
                byte & 15
            };
            b"0123456789abcdef"[usize::from(nibble)]
        })
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(str::from_utf8(&self.hex()).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; LENGTH];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| "expected 28 hex digits")?;
        Ok(Self(bytes))
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Hex)
    }
}

/// Reads the digits where they lie.
struct Hex;

impl de::Visitor<'_> for Hex {
    type Value = Digest;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("28 hex digits")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Digest, E> {
        text.parse().map_err(E::custom)
    }
}

impl JsonSchema for Digest {
    fn schema_name() -> Cow<'static, str> {
        "Digest".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "pattern": "^[0-9a-f]{28}$" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_the_start_of_a_sha256() {
        assert_eq!(
            Digest::of(&[b"abc"]).to_string(),
            "ba7816bf8f01cfea414140de5dae"
        );
        assert_eq!(
            "ba7816bf8f01cfea414140de5dae".parse(),
            Ok(Digest::of(&[b"abc"]))
        );
        assert_eq!(Digest::of(&[b"a", b"b"]), Digest::of(&[b"a\nb"]));
    }
}
