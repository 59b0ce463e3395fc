//! The one parser of identifiers that people and their tools write: in flags, files, orders and signals.
//!
//! An identifier that is stored with a stray character matches nobody, and its order still reports
//! success. So what is certain is cleaned, what cannot be anybody's is refused, and what is doubtful
//! is stored with a warning. No flaw or warning quotes the text, which may be a token.

mod address;
mod phone;
mod subject;
#[cfg(test)]
mod tests;

use rescind_schemas::{Kind, is_guid};

pub(crate) use self::subject::clean_subject;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Parsed {
    pub id: String,
    pub warnings: Vec<Warning>,
}

#[derive(Debug, thiserror::Error)]
#[error("the {kind} {flaw}")]
pub struct Flawed {
    pub(crate) kind: Kind,
    pub(crate) flaw: Flaw,
}

/// Why an identifier is refused. Its words follow "the user", "the email" and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("is empty")]
    Empty,
    #[error("is several; give each on its own")]
    Several,
    #[error("is cut short with an ellipsis; export it in full, as with Export-Csv")]
    CutShort,
    #[error("is a number that a spreadsheet has rounded; format its column as text")]
    Rounded,
    #[error("is a spreadsheet's error value")]
    FormulaError,
    #[error("has a character that was lost in decoding; save it as UTF-8")]
    Misread,
    #[error("has no @")]
    NoAt,
    #[error("is not one address: it has a space, or a character that addresses do not have")]
    NotAnAddress,
    #[error("is not one phone number; write it as +14155550100")]
    NotAPhoneNumber,
}

/// Why an identifier that is stored may not be the one that was meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Warning {
    #[error("a leading apostrophe was taken for a spreadsheet's, and dropped")]
    DroppedApostrophe,
    #[error("a decimal part of zero was taken for a spreadsheet's, and dropped")]
    DroppedDecimals,
    #[error("its separators were taken for a spreadsheet's thousands, and dropped")]
    DroppedGrouping,
    #[error("an invisible character inside it was dropped")]
    DroppedInvisible,
    #[error("the object id that Entra puts before a deleted user's name was dropped")]
    DroppedDeletedPrefix,
    #[error("it was an Entra guest's name, and stands as the guest's own address")]
    ConvertedGuest,
    #[error("it is how Entra exports a deleted user or a guest; tokens have the object id")]
    EntraExport,
    #[error("it has a space or a separator, so it may be a display name or several ids")]
    Separated,
    #[error("it has a control character, a stray quote, or a sign that is rare in ids")]
    RareCharacter,
    #[error("it has punctuation that may belong to the text around it")]
    Punctuated,
    #[error("it looks like the mark of a missing value")]
    Placeholder,
    #[error("it looks like a number whose last digits a spreadsheet has lost")]
    LostDigits,
    #[error("it looks like a GUID that is incomplete or mistyped")]
    BrokenGuid,
    #[error("its domain has no dot, so it may be incomplete")]
    ShortDomain,
    #[error("it has letters beyond ASCII, which tokens may spell otherwise")]
    BeyondAscii,
    #[error("it seems to lack its country code, which tokens have")]
    NoCountryCode,
}

pub(crate) fn parse(kind: Kind, given: &str) -> Result<Parsed, Flaw> {
    let mut parsed = Parsed {
        id: given.into(),
        warnings: Vec::new(),
    };
    // Wrappings nest, as when a spreadsheet guards an address that a mail client has quoted.
    for _ in 0..MAX_WRAPPINGS {
        let before = parsed.id.clone();
        parsed.unwrap_once(kind)?;
        if parsed.id == before {
            break;
        }
    }
    match kind {
        Kind::Email => address::check(&mut parsed)?,
        Kind::Phone => phone::check(&mut parsed)?,
        _ => parsed.check_id(kind)?,
    }
    Ok(parsed)
}

/// The identifier that an order for `given` would store.
pub fn cleaned(kind: Kind, given: &str) -> Result<String, Flawed> {
    match parse(kind, given) {
        Ok(parsed) => Ok(parsed.id),
        Err(flaw) => Err(Flawed { kind, flaw }),
    }
}

/// Without the spaces and invisible marks at either end.
pub(crate) fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\0' || is_invisible(c) || is_joiner(c))
}

/// Without the quotes around it, of a shell, a word processor or a spreadsheet's `="007"`.
pub(crate) fn unquoted(text: &str) -> &str {
    const QUOTES: [(&str, char); 8] = [
        ("=\"", '"'),
        ("\"", '"'),
        ("'", '\''),
        ("`", '`'),
        ("“", '”'),
        ("„", '“'),
        ("‘", '’'),
        ("«", '»'),
    ];
    for (opening, closing) in QUOTES {
        let inner = text
            .strip_prefix(opening)
            .and_then(|rest| rest.strip_suffix(closing));
        if let Some(inner) = inner.filter(|inner| !inner.contains(closing)) {
            return inner;
        }
    }
    text
}

/// The ASCII character for a full-width one, as East Asian keyboards type them. Any other stays.
pub(crate) fn narrowed(c: char) -> char {
    const DISTANCE: u32 = '！' as u32 - '!' as u32;
    match c {
        '！'..='～' => char::from_u32(c as u32 - DISTANCE).unwrap_or(c),
        _ => c,
    }
}

const MAX_WRAPPINGS: usize = 8;

impl Parsed {
    fn unwrap_once(&mut self, kind: Kind) -> Result<(), Flaw> {
        // That is how a workbook stores a carriage return, and some readers leave it so.
        self.id = unquoted(trimmed(self.id.trim_end_matches("_x000D_"))).into();
        if self.id.contains(is_invisible) {
            self.id.retain(|c| !is_invisible(c));
            // No address or number has one. A user's name may, to pass for another's.
            if !matches!(kind, Kind::Email | Kind::Phone) {
                self.warn(Warning::DroppedInvisible);
            }
        }
        refuse_damage(&self.id)?;
        if kind == Kind::Email || (kind == Kind::User && address::is_decorated(&self.id)) {
            self.id = address::extract(&self.id)?;
        }
        if let Some(guarded) = self.id.strip_prefix(['\'', '’']) {
            self.id = guarded.into();
            self.warn(Warning::DroppedApostrophe);
        }
        if let Some(whole) = without_zero_decimals(&self.id) {
            self.id = whole.into();
            self.warn(Warning::DroppedDecimals);
        }
        if let Some(digits) = ungrouped(&self.id).filter(|_| kind != Kind::Phone) {
            self.id = digits;
            self.warn(Warning::DroppedGrouping);
        }
        Ok(())
    }

    /// An id may be any text at all, so little can be refused.
    fn check_id(&mut self, kind: Kind) -> Result<(), Flaw> {
        let id = self.id.clone();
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
            self.warn(Warning::Separated);
        }
        if id.contains(is_rare) || (id.contains('?') && !id.contains("://")) {
            self.warn(Warning::RareCharacter);
        }
        if id.starts_with(['(', '[', '#']) || id.ends_with(['.', '\'', ':']) || id.contains("**") {
            self.warn(Warning::Punctuated);
        }
        if is_placeholder(&id) {
            self.warn(Warning::Placeholder);
        }
        if has_lost_digits(&id) {
            self.warn(Warning::LostDigits);
        }
        if is_nearly_a_guid(&id) {
            self.warn(Warning::BrokenGuid);
        }
        if address::is_an_entra_export(&id) {
            self.warn(Warning::EntraExport);
        }
        Ok(())
    }

    fn warn(&mut self, warning: Warning) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

/// What a program has made of an identifier, beyond repair.
fn refuse_damage(text: &str) -> Result<(), Flaw> {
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
fn without_zero_decimals(text: &str) -> Option<&str> {
    let (whole, decimals) = text.split_once(['.', ','])?;
    let is_a_number = is_digits(whole.strip_prefix('+').unwrap_or(whole));
    let is_zero = !decimals.is_empty() && decimals.bytes().all(|digit| digit == b'0');
    // Three zeros may as well be thousands.
    (is_a_number && is_zero && decimals.len() != 3).then_some(whole)
}

/// `70412` of `70,412`, in any country's style.
fn ungrouped(text: &str) -> Option<String> {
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
fn has_lost_digits(id: &str) -> bool {
    const KEPT_DIGITS: usize = 15;
    is_digits(id)
        && id.len() > KEPT_DIGITS
        && id.bytes().skip(KEPT_DIGITS).all(|digit| digit == b'0')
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

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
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

/// Soft hyphens, zero-width spaces, marks of direction, byte-order marks, fillers, selectors and tags.
fn is_invisible(c: char) -> bool {
    matches!(
        c,
        '\u{ad}'
            | '\u{34f}'
            | '\u{61c}'
            | '\u{180e}'
            | '\u{200b}'
            | '\u{200e}'
            | '\u{200f}'
            | '\u{feff}'
    ) || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}')
        || matches!(c, '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{e0000}'..='\u{e007f}')
}

/// These are invisible too, but belong inside words of some scripts.
fn is_joiner(c: char) -> bool {
    matches!(c, '\u{200c}' | '\u{200d}')
}
