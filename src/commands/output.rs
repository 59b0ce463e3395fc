//! What the operators' commands share on the terminal: safe text, columns, colour and progress.

use std::{
    borrow::Cow,
    io::{self, IsTerminal, Write},
    process::ExitCode,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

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

/// Columns that grow to fit what they are shown.
pub struct Columns<const N: usize>([usize; N]);

/// A bar on standard error, if that is a terminal and the work takes a while.
pub struct Progress {
    activity: &'static str,
    began: Instant,
    shown: Mutex<Shown>,
}

#[derive(Default)]
struct Shown {
    bar: Option<ProgressBar>,
    /// When the next line is due, where lines stand in for the bar.
    next_line: Option<Instant>,
}

/// Text from outside, with whatever could steer a terminal or hide in a line spelled out.
pub fn safe(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return text.into();
    }
    text.chars()
        .map(|c| {
            if steers(c) {
                c.escape_default().to_string()
            } else {
                c.into()
            }
        })
        .collect()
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
    let is_wanted =
        io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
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

    /// Every cell is made safe. `accent` colours one of them.
    pub fn row(&self, cells: &[impl AsRef<str>; N], accent: Option<(usize, Tone)>) -> String {
        let padded = cells
            .iter()
            .zip(self.0)
            .enumerate()
            .map(|(index, (cell, width))| {
                let cell = format!(
                    "{:width$}",
                    safe(cell.as_ref()),
                    width = if index + 1 == N { 0 } else { width }
                );
                accent
                    .filter(|(column, _)| *column == index)
                    .map_or_else(|| cell.clone(), |(_, tone)| paint(&cell, tone))
            });
        padded.collect::<Vec<_>>().join("  ").trim_end().into()
    }
}

impl Progress {
    const BETWEEN_LINES: Duration = Duration::from_secs(5);

    pub fn new() -> Self {
        Self {
            activity: "Reading the journal",
            began: Instant::now(),
            shown: Mutex::default(),
        }
    }

    /// For work that often runs as a job: without a terminal, it writes a line now and then.
    pub fn of_a_job(activity: &'static str) -> Self {
        let progress = Self {
            activity,
            ..Self::new()
        };
        if !io::stderr().is_terminal() {
            progress.shown().next_line = Some(progress.began);
        }
        progress
    }

    pub fn show(&self, done: u64, total: u64) {
        if self.began.elapsed() < Duration::from_millis(500) {
            return;
        }
        let mut shown = self.shown();
        if let Some(next_line) = &mut shown.next_line {
            if *next_line <= Instant::now() {
                *next_line = Instant::now() + Self::BETWEEN_LINES;
                let _ = writeln!(io::stderr(), "{}: {done} of {total} entries", self.activity);
            }
            return;
        }
        let bar = shown.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{msg} {bar:30} {human_pos} of {human_len}");
            ProgressBar::new(total)
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
                .with_message(self.activity)
        });
        bar.set_length(total);
        bar.set_position(done);
    }

    /// Makes room for output. The next [`Self::show`] brings it back.
    pub fn clear(&self) {
        if let Some(bar) = self.shown().bar.take() {
            bar.finish_and_clear();
        }
    }

    fn shown(&self) -> MutexGuard<'_, Shown> {
        self.shown.lock().unwrap_or_else(PoisonError::into_inner)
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
