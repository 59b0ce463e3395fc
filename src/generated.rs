//! For tests: files in the repository that are made from the code.

use std::{env, fs};

/// With `UPDATE_GENERATED` set, it stores the text first.
pub fn assert_is_stored(path: &str, generated: &str) {
    if env::var_os("UPDATE_GENERATED").is_some() {
        fs::write(path, generated).unwrap();
    }
    let stored = fs::read_to_string(path).unwrap_or_default();
    assert!(
        stored.replace("\r\n", "\n") == generated,
        "{path} is out of date: run the tests with UPDATE_GENERATED=1"
    );
}
