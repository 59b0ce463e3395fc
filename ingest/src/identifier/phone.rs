//! Phone numbers. Only their digits are compared, so every stray digit makes another number.

use super::{
    characters::is_digits,
    parsed::{Flaw, Parsed, Warning},
};

/// E.164's limit.
const MAX_DIGITS: usize = 15;
/// With fewer, a number that has no `+` is probably a national one.
const INTERNATIONAL_DIGITS: usize = 11;

pub(super) fn check(parsed: &mut Parsed) -> Result<(), Flaw> {
    let number = parsed.id.strip_prefix("tel:").unwrap_or(&parsed.id).trim();
    // As in +49 (0)30: dialled only from within the country.
    let number = if number.starts_with('+') {
        number.replace("(0)", "")
    } else {
        number.into()
    };
    let is_punctuation = |c: char| " \u{a0}\u{202f}-\u{2011}\u{2013}.()/".contains(c);
    let rest = number
        .strip_prefix("(+")
        .or_else(|| number.strip_prefix('+'));
    let digits = rest.unwrap_or(&number).replace(is_punctuation, "");
    if !is_digits(&digits) || digits.len() > MAX_DIGITS {
        return Err(Flaw::NotAPhoneNumber);
    }
    if rest.is_none() && (digits.starts_with('0') || digits.len() < INTERNATIONAL_DIGITS) {
        parsed.warn(Warning::NoCountryCode);
    }
    parsed.id = number;
    Ok(())
}
