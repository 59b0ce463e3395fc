//! What the operators' commands share on the terminal: safe text, columns, colour and progress.

mod progress;

use std::{
    borrow::Cow,
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use serde::Serialize;

pub use self::progress::Progress;

/// How a word is set off, as its ANSI code.
#[derive(Clone, Copy)]
pub enum Tone {
    Good = 32,
    Bad = 31,
    Wary = 33,
    Faint = 2,
    Strong = 1,
    Neutral = 36,
}

/// The one cell of a row that has a colour.
#[derive(Clone, Copy)]
pub struct Accent {
    column: usize,
    tone: Tone,
}

/// Columns that grow to fit what they are shown.
pub struct Columns<const N: usize>([usize; N]);

/// Text from outside, with whatever could steer a terminal or hide in a line spelled out.
pub fn safe(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return text.into();
    }
    let mut spelled = String::new();
    for c in text.chars() {
        if steers(c) {
            spelled.extend(c.escape_default());
        } else {
            spelled.push(c);
        }
    }
    spelled.into()
}

fn steers(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
        )
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn paint(text: &str, tone: Tone) -> String {
    let is_wanted = io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    if is_wanted {
        format!("\x1b[{}m{text}\x1b[0m", tone as u8)
    } else {
        text.into()
    }
}

/// JSON escapes only the first 32 control characters. This escapes all that could steer a terminal,
/// which can stand only inside strings, so a parser reads the same values.
pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let json = serde_json::to_string(value)?;
    let mut written = 0;
    for (place, steering) in json.match_indices(steers) {
        out.write_all(&json.as_bytes()[written..place])?;
        for unit in steering.encode_utf16() {
            write!(out, "\\u{unit:04x}")?;
        }
        written = place + steering.len();
    }
    writeln!(out, "{}", &json[written..])
}

pub fn json_lines(out: &mut impl Write, values: &[impl Serialize]) -> io::Result<()> {
    for value in values {
        json_line(out, value)?;
    }
    Ok(())
}

/// A closed pipe ends a command quietly, but must not turn a failed check into a success.
pub fn exit_code(has_passed: bool, printed: io::Result<()>) -> anyhow::Result<ExitCode> {
    if !has_passed {
        return Ok(ExitCode::FAILURE);
    }
    printed?;
    Ok(ExitCode::SUCCESS)
}

impl<const N: usize> Columns<N> {
    /// One long value must not push every row off the screen.
    const WIDEST: usize = 44;

    pub fn new() -> Self {
        Self([0; N])
    }

    pub fn fit(&mut self, cells: &[impl AsRef<str>; N]) {
        for (width, cell) in self.0.iter_mut().zip(cells) {
            *width = safe(cell.as_ref())
                .chars()
                .count()
                .min(Self::WIDEST)
                .max(*width);
        }
    }

    /// Every cell is made safe.
    pub fn row(&self, cells: &[impl AsRef<str>; N], accent: Option<Accent>) -> String {
        let mut padded = Vec::new();
        for (column, cell) in cells.iter().enumerate() {
            let width = if column + 1 == N { 0 } else { self.0[column] };
            let cell = format!("{:width$}", safe(cell.as_ref()));
            padded.push(match accent {
                Some(accent) if accent.column == column => paint(&cell, accent.tone),
                _ => cell,
            });
        }
        padded.join("  ").trim_end().into()
    }
}

impl Tone {
    /// For [`Columns::row`], which counts from zero.
    pub fn in_column(self, column: usize) -> Option<Accent> {
        Some(Accent { column, tone: self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_check_fails_even_if_nobody_reads_it() {
        assert_eq!(
            exit_code(false, Err(io::ErrorKind::BrokenPipe.into())).unwrap(),
            ExitCode::FAILURE
        );
    }

    #[test]
    fn only_what_steers_a_terminal_is_spelled_out() {
        assert_eq!(safe("a\x1b[2J\n\u{202e}b"), r"a\u{1b}[2J\n\u{202e}b");
        assert_eq!(safe(r"CORP\José 山田"), r"CORP\José 山田");
    }

    #[test]
    fn json_cannot_steer_a_terminal_and_reads_the_same() {
        let text = "a\x1b[2J\u{9b}2J\x7f\u{202e}é";
        let mut line = Vec::new();
        json_line(&mut line, &text).unwrap();
        assert_eq!(line, "\"a\\u001b[2J\\u009b2J\\u007f\\u202eé\"\n".as_bytes());
        assert_eq!(serde_json::from_slice::<String>(&line).unwrap(), text);
    }
}
