//! The characters that come along when text is copied: spaces, quotes and invisible marks.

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

pub(super) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Soft hyphens, zero-width spaces, marks of direction, byte-order marks, fillers, selectors and tags.
pub(super) fn is_invisible(c: char) -> bool {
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
pub(super) fn is_joiner(c: char) -> bool {
    matches!(c, '\u{200c}' | '\u{200d}')
}
