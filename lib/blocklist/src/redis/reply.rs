//! From Redis's replies and errors to a store's.

use redis::Value;

use crate::Error;

pub(super) fn list(reply: Value) -> Result<Vec<Value>, Error> {
    match reply {
        Value::Array(values) => Ok(values),
        _ => Err(unexpected()),
    }
}

/// A value that is not UTF-8 becomes a text that is no record either.
pub(super) fn text(reply: Value) -> Result<Option<String>, Error> {
    match reply {
        Value::Nil => Ok(None),
        Value::BulkString(bytes) => Ok(Some(
            String::from_utf8(bytes).unwrap_or_else(|_| "\u{fffd}".into()),
        )),
        _ => Err(unexpected()),
    }
}

pub(super) fn unexpected() -> Error {
    Error::Unavailable("Redis gave a reply of an unexpected shape".into())
}

pub(super) fn unavailable(error: redis::RedisError) -> Error {
    Error::Unavailable(format!("Redis: {error}"))
}
