//! Email addresses, as mail clients and directories export them.

use super::{
    characters::is_joiner,
    parsed::{Flaw, Parsed, Warning},
};

const SCHEMES: [&str; 3] = ["smtp:", "mailto:", "sip:"];
const BRACKETS: [(char, char); 4] = [('<', '>'), ('(', ')'), ('[', ']'), ('{', '}')];
const GUEST_MARK: &str = "#ext#@";
/// Entra puts a deleted user's object id, without its hyphens, before the name.
const DELETED_PREFIX_LENGTH: usize = 32;

/// Whether a user's id is plainly an address with something around it.
pub(super) fn is_decorated(text: &str) -> bool {
    // A SIP URI may be a user's id as it stands.
    let has_mail_scheme = SCHEMES[..2]
        .iter()
        .any(|scheme| strip_scheme(text, scheme).is_some());
    text.contains('@') && (has_mail_scheme || (text.contains('<') && text.contains('>')))
}

pub(super) fn is_plain(word: &str) -> bool {
    !word.contains('=')
        && word
            .split_once('@')
            .is_some_and(|(local, domain)| !local.is_empty() && domain.contains('.'))
}

pub(super) fn is_an_entra_export(id: &str) -> bool {
    without_deleted_prefix(id).is_some() || id.to_ascii_lowercase().contains(GUEST_MARK)
}

/// The one address in text such as `Jane Doe <jane@example.com>;` or `SMTP:jane@example.com`.
pub(super) fn extract(text: &str) -> Result<String, Flaw> {
    let text = text.trim_matches([';', ',', ' ']).trim_end_matches('.');
    let is_boundary = |c: char| c.is_whitespace() || "<>()[]{},;\"".contains(c);
    // Slack writes `<mailto:ADDRESS|LABEL>`.
    if let Some((address, _)) = text
        .strip_prefix("<mailto:")
        .and_then(|link| link.split_once('|'))
        && text.find('>') == Some(text.len() - 1)
    {
        return Ok(address.into());
    }
    let words: Vec<&str> = text
        .split(is_boundary)
        .filter(|word| word.contains('@'))
        .collect();
    let Some(&last) = words.last() else {
        return Err(Flaw::NoAt);
    };
    let address = without_scheme(last);
    // Outlook repeats the address as its display name.
    let is_the_same =
        |word: &&str| without_scheme(word.trim_matches('\'')).eq_ignore_ascii_case(address);
    if !words[..words.len() - 1].iter().all(is_the_same) {
        return Err(Flaw::Several);
    }

    let (before, after) = text.rsplit_once(last).unwrap_or_default();
    let is_bracketed = BRACKETS.iter().any(|(opening, closing)| {
        before.trim_end().ends_with(*opening) && after.trim().strip_prefix(*closing) == Some("")
    });
    let remark = after.trim_start();
    let has_only_a_remark = remark.is_empty() || (remark.starts_with('(') && remark.ends_with(')'));
    if before.contains([';', '\n', '>']) {
        return Err(Flaw::Several);
    }
    if is_bracketed || (before.is_empty() && has_only_a_remark) {
        return Ok(address.chars().filter(|c| !is_joiner(*c)).collect());
    }
    Err(Flaw::NotAnAddress)
}

/// Checks a bare address, and undoes what Entra makes of those of deleted users and guests.
pub(super) fn check(parsed: &mut Parsed) -> Result<(), Flaw> {
    if let Some(address) = without_deleted_prefix(&parsed.id) {
        parsed.id = address.into();
        parsed.warn(Warning::DroppedDeletedPrefix);
    }
    if let Some(address) = guests_own_address(&parsed.id) {
        parsed.id = address;
        parsed.warn(Warning::ConvertedGuest);
    }
    let (local, domain) = parsed.id.split_once('@').ok_or(Flaw::NoAt)?;
    if domain.contains('@') {
        return Err(Flaw::Several);
    }
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .chars()
                .all(|c| c.is_alphanumeric() || c == '-' || c == '_')
    };
    // `*` masks an address, and `?` stands for a letter that a code page lacked.
    let is_foreign = |c: char| c.is_control() || c.is_whitespace() || ":*?\\".contains(c);
    if local.is_empty() || local.contains(is_foreign) || !domain.split('.').all(is_label) {
        return Err(Flaw::NotAnAddress);
    }
    let starts_oddly = !local.starts_with(char::is_alphanumeric);
    let is_doubtful = starts_oddly || local.contains(['=', '#', '%']) || domain.contains('_');
    let is_short = !domain.contains('.');
    if is_doubtful {
        parsed.warn(Warning::Punctuated);
    }
    if is_short {
        parsed.warn(Warning::ShortDomain);
    }
    if !parsed.id.is_ascii() {
        parsed.warn(Warning::BeyondAscii);
    }
    Ok(())
}

fn without_scheme(word: &str) -> &str {
    match SCHEMES.iter().find_map(|scheme| strip_scheme(word, scheme)) {
        Some(link) => link
            .split_once("?subject=")
            .map_or(link, |(address, _)| address),
        None => word,
    }
}

fn strip_scheme<'a>(word: &'a str, scheme: &str) -> Option<&'a str> {
    let (start, rest) = word.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme).then_some(rest)
}

fn without_deleted_prefix(address: &str) -> Option<&str> {
    let (prefix, rest) = address.split_at_checked(DELETED_PREFIX_LENGTH)?;
    let (local, _) = rest.split_once('@')?;
    let is_hex = |text: &str| text.bytes().all(|byte| byte.is_ascii_hexdigit());
    // An address that is all hex is a hash, and somebody's as it stands.
    let is_a_hash = local.is_empty() || (is_hex(local) && local.len() % 8 == 0);
    (is_hex(prefix) && !is_a_hash).then_some(rest)
}

/// `jane@example.com` of `jane_example.com#EXT#@tenant.onmicrosoft.com`.
fn guests_own_address(name: &str) -> Option<String> {
    let mark = name.to_ascii_lowercase().find(GUEST_MARK)?;
    let (local, domain) = name[..mark].rsplit_once('_')?;
    Some(format!("{local}@{domain}"))
}
