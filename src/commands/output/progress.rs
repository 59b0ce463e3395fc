//! Shows how far a long read has come.

use std::{
    io::{self, IsTerminal, Write},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};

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
