//! Ids of any kind but addresses and phone numbers.

use rescind_schemas::{Kind, is_guid};

use super::{
    address,
    characters::{is_joiner, narrowed},
    damage::has_lost_digits,
    parsed::{Flaw, Parsed, Warning},
};

/// An id may be any text at all, so little can be refused.
pub(super) fn check(parsed: &mut Parsed, kind: Kind) -> Result<(), Flaw> {
    let id = parsed.id.clone();
    let is_separator = |c: char| c.is_whitespace() || c == ';' || c == ',';
    let is_whole_id = |word: &str| is_guid(word) || address::is_plain(word);
    let mut whole_ids = 0;
    for word in id.split(is_separator) {
        // Any other slash is a path's, as in a URL or an Azure resource, which may have several GUIDs.
        if word.split('/').all(is_whole_id) {
            whole_ids += word.split('/').count();
        }
    }
    if whole_ids > 1 {
        return Err(Flaw::Several);
    }
    // A group's name often has spaces, and a distinguished name has commas.
    let is_phrase = kind == Kind::Group || id.contains('=');
    if id.contains(';') || (!is_phrase && id.contains(is_separator)) {
        parsed.warn(Warning::Separated);
    }
    if id.contains(is_rare) || (id.contains('?') && !id.contains("://")) {
        parsed.warn(Warning::RareCharacter);
    }
    if id.starts_with(['(', '[', '#']) || id.ends_with(['.', '\'', ':']) || id.contains("**") {
        parsed.warn(Warning::Punctuated);
    }
    if is_placeholder(&id) {
        parsed.warn(Warning::Placeholder);
    }
    if has_lost_digits(&id) {
        parsed.warn(Warning::LostDigits);
    }
    if is_nearly_a_guid(&id) {
        parsed.warn(Warning::BrokenGuid);
    }
    if address::is_an_entra_export(&id) {
        parsed.warn(Warning::EntraExport);
    }
    Ok(())
}

fn is_nearly_a_guid(id: &str) -> bool {
    let groups: Vec<&str> = id.split('-').collect();
    let starts_like_one = groups.len() >= 4
        && groups.len() <= 5
        && groups[0].bytes().all(|byte| byte.is_ascii_hexdigit())
        && groups[1].len() == 4
        && groups[2].len() == 4;
    starts_like_one && !is_guid(id)
}

fn is_placeholder(id: &str) -> bool {
    const PLACEHOLDERS: [&str; 11] = [
        "-",
        "*",
        "n/a",
        "nan",
        "nil",
        "none",
        "null",
        "$null",
        "tbd",
        "undefined",
        "system.object[]",
    ];
    PLACEHOLDERS
        .iter()
        .any(|word| id.eq_ignore_ascii_case(word))
}

/// Typographic dashes and quotes are what a word processor makes of plain ones.
fn is_rare(c: char) -> bool {
    c.is_control()
        || is_joiner(c)
        || narrowed(c) != c
        || matches!(
            c,
            '"' | '<' | '>' | '\u{a0}' | '\u{2010}'..='\u{201f}' | '\u{2212}'
        )
}
