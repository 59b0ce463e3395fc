//! What comes of parsing an identifier: its clean text with any warnings, or a flaw.

use rescind_schemas::Kind;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Parsed {
    pub id: String,
    pub warnings: Vec<Warning>,
}

/// An identifier that cannot be anybody's. Its words say why, and do not quote it.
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

impl Parsed {
    pub(super) fn warn(&mut self, warning: Warning) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}
