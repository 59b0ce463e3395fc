//! A token as it is copied from a header, a script, a URL, or a terminal that has wrapped it.

use crate::{
    identifier::{trimmed, unquoted},
    redaction::holds_a_token,
};

const SCHEMES: [&str; 2] = ["bearer", "dpop"];
const PREFIXES: [&str; 3] = ["Bearer%20", "access_token=", "token="];

pub(crate) struct Pasted {
    /// Without what was around it, and without white space.
    pub token: String,
    /// It came after a scheme, so it is a whole token and no id.
    pub is_a_bearer: bool,
    /// `token` may still be damaged, or have text around it.
    pub holds_a_jwt: bool,
}

impl Pasted {
    pub fn read(given: &str) -> Self {
        let words: Vec<&str> = unquoted(trimmed(given)).split_whitespace().collect();
        let is_a_scheme = |word: &&str| {
            SCHEMES
                .iter()
                .any(|scheme| word.eq_ignore_ascii_case(scheme))
        };
        let scheme = words.iter().position(is_a_scheme);
        let joined = words[scheme.map_or(0, |scheme| scheme + 1)..].concat();
        let token = unquoted(&joined);
        let token = PREFIXES
            .iter()
            .find_map(|prefix| token.strip_prefix(prefix))
            .unwrap_or(token);
        Self {
            is_a_bearer: scheme.is_some() && !token.is_empty(),
            holds_a_jwt: holds_a_token(given) || holds_a_token(token),
            token: token.into(),
        }
    }
}
