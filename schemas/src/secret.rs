//! Credentials that cannot end up in a log by accident.

use std::{fmt, sync::Arc};

use aws_lc_rs::{
    constant_time,
    digest::{SHA256, digest},
};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Value;

/// A credential from the configuration. It cannot be printed or serialized, and no parse error repeats it.
#[derive(Clone)]
pub struct Secret(Arc<str>);

impl Secret {
    /// Wraps a credential that was not read by serde.
    pub fn new(text: &str) -> Self {
        Self(text.into())
    }

    /// The text itself, to send it. To compare it, use [`Self::matches`].
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Takes the same time wherever the two differ, in length too.
    pub fn matches(&self, offered: &[u8]) -> bool {
        let ours = digest(&SHA256, self.0.as_bytes());
        let theirs = digest(&SHA256, offered);
        constant_time::verify_slices_are_equal(ours.as_ref(), theirs.as_ref()).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) if !text.is_empty() => Ok(Self(text.into())),
            _ => Err(D::Error::custom("expected a string that is not empty")),
        }
    }
}
