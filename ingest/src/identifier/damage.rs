//! What spreadsheets and other programs do to an identifier, and what of it can be undone.

use super::{characters::is_digits, parsed::Flaw};

/// What a program has made of an identifier, beyond repair.
pub(super) fn refuse_damage(text: &str) -> Result<(), Flaw> {
    const FORMULA_ERRORS: [&str; 11] = [
        "#N/A", "#NV", "#REF!", "#BEZUG!", "#VALUE!", "#WERT!", "#NAME?", "#DIV/0!", "#NULL!",
        "#NUM!", "#SPILL!",
    ];
    if text.is_empty() {
        return Err(Flaw::Empty);
    }
    if text.contains('…') || text.contains("...") {
        return Err(Flaw::CutShort);
    }
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(Flaw::Misread);
    }
    if FORMULA_ERRORS.contains(&text) || text.bytes().all(|byte| byte == b'#') {
        return Err(Flaw::FormulaError);
    }
    // `12E45` may be hex, so it takes a decimal point or a sign.
    if let Some((mantissa, exponent)) = text.split_once(['E', 'e'])
        && is_digits(&mantissa.replacen(['.', ','], "", 1))
        && is_digits(exponent.strip_prefix('+').unwrap_or(exponent))
        && !(is_digits(mantissa) && is_digits(exponent))
    {
        return Err(Flaw::Rounded);
    }
    Ok(())
}

/// `70412` of `70412.0`.
pub(super) fn without_zero_decimals(text: &str) -> Option<&str> {
    let (whole, decimals) = text.split_once(['.', ','])?;
    let is_a_number = is_digits(whole.strip_prefix('+').unwrap_or(whole));
    let is_zero = !decimals.is_empty() && decimals.bytes().all(|digit| digit == b'0');
    // Three zeros may as well be thousands.
    (is_a_number && is_zero && decimals.len() != 3).then_some(whole)
}

/// `70412` of `70,412`, in any country's style.
pub(super) fn ungrouped(text: &str) -> Option<String> {
    let separator = text.chars().find(|c| ",.' \u{a0}\u{202f}".contains(*c))?;
    let groups: Vec<&str> = text.split(separator).collect();
    let (first, rest) = groups.split_first()?;
    let is_an_ip_address = separator == '.' && groups.len() == 4;
    let is_grouped = is_digits(first)
        && first.len() <= 3
        && !first.starts_with('0')
        && rest
            .iter()
            .all(|group| group.len() == 3 && is_digits(group));
    (is_grouped && !is_an_ip_address).then(|| groups.concat())
}

/// A spreadsheet keeps 15 digits.
pub(super) fn has_lost_digits(id: &str) -> bool {
    const KEPT_DIGITS: usize = 15;
    is_digits(id)
        && id.len() > KEPT_DIGITS
        && id.bytes().skip(KEPT_DIGITS).all(|digit| digit == b'0')
}
