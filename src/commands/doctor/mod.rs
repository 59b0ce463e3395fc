//! Checks the configuration, and everything that it points at.

mod blocklists;
mod clocks;
mod journal;
mod keys;
mod reconciliation;
mod settings;
mod streams;
mod tokens;

use std::{
    io::{self, Write},
    process::ExitCode,
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, join_all},
};
use rescind_schemas::Finding;
use serde::Serialize;
use tokio::time::timeout;

use super::output::{Columns, Tone, count, exit_code, json_line, safe};
use crate::config::Config;

const DEADLINE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Args {
    /// Print one object a line
    #[arg(long)]
    json: bool,
    /// The admin listener of a gate, whose recent tokens are compared with recent events [default: admin.listen]
    #[arg(long, value_name = "URL", env = "RESCIND_ADMIN_URL")]
    admin_url: Option<String>,
}

/// One thing that was looked at.
#[derive(Serialize)]
pub struct Check {
    area: &'static str,
    name: String,
    /// What was seen, in a few words.
    summary: String,
    findings: Vec<Finding>,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let attached = journal::attach(config).boxed_local().shared();
    let areas: Vec<(&str, LocalBoxFuture<'_, Vec<Check>>)> = vec![
        (
            "configuration",
            async { settings::check(config) }.boxed_local(),
        ),
        ("journal", journal::topics(config).boxed_local()),
        (
            "processor",
            async { journal::processor(config, attached.clone().await).await }.boxed_local(),
        ),
        (
            "blocklist",
            async { blocklists::check(config, attached.clone().await).await }.boxed_local(),
        ),
        (
            "reconciliation",
            async { reconciliation::check(config, attached.clone().await).await }.boxed_local(),
        ),
        ("keys", keys::check(config).boxed_local()),
        ("stream", streams::check(config).boxed_local()),
        (
            "tokens",
            async {
                tokens::check(config, args.admin_url.as_deref(), attached.clone().await).await
            }
            .boxed_local(),
        ),
        (
            "clock",
            async { clocks::check(config, attached.clone().await).await }.boxed_local(),
        ),
    ];
    let in_time = areas.into_iter().map(async |(area, checks)| {
        let late = Finding::fault(
            "there was no answer within 20 s",
            "check the address, and the network between",
        );
        timeout(DEADLINE, checks)
            .await
            .unwrap_or_else(|_| vec![Check::new(area, "", "", [late])])
    });
    let checks: Vec<Check> = join_all(in_time).await.into_iter().flatten().collect();

    let faults = checks
        .iter()
        .flat_map(|check| &check.findings)
        .filter(|finding| finding.fault)
        .count();
    let mut out = io::stdout().lock();
    let printed = if args.json {
        print_json(&mut out, &checks)
    } else {
        print(&mut out, &checks, faults)
    };
    exit_code(faults == 0, printed)
}

impl Check {
    pub fn new(
        area: &'static str,
        name: impl Into<String>,
        summary: impl Into<String>,
        findings: impl IntoIterator<Item = Finding>,
    ) -> Self {
        Self {
            area,
            name: name.into(),
            summary: summary.into(),
            findings: findings.into_iter().collect(),
        }
    }

    fn status(&self) -> (&'static str, Tone) {
        match self.findings.iter().map(|finding| finding.fault).max() {
            None => ("ok", Tone::Good),
            Some(false) => ("warning", Tone::Wary),
            Some(true) => ("fault", Tone::Bad),
        }
    }

    fn cells(&self) -> [&str; 4] {
        [self.status().0, self.area, &self.name, &self.summary]
    }
}

fn print_json(out: &mut impl Write, checks: &[Check]) -> io::Result<()> {
    checks.iter().try_for_each(|check| {
        let mut line = serde_json::to_value(check)?;
        line["status"] = check.status().0.into();
        json_line(out, &line)
    })
}

fn print(out: &mut impl Write, checks: &[Check], faults: usize) -> io::Result<()> {
    let mut columns = Columns::new();
    checks.iter().for_each(|check| columns.fit(&check.cells()));
    for check in checks {
        writeln!(
            out,
            "{}",
            columns.row(&check.cells(), Some((0, check.status().1)))
        )?;
        for finding in &check.findings {
            writeln!(
                out,
                "         {}\n         → {}",
                safe(&finding.problem),
                safe(&finding.remedy)
            )?;
        }
    }
    let warnings = checks
        .iter()
        .map(|check| check.findings.len())
        .sum::<usize>()
        - faults;
    writeln!(
        out,
        "\n{}, {}",
        count(faults, "fault"),
        count(warnings, "warning")
    )
}

/// A span of time, as exactly as a person needs it.
fn roughly(span: Duration) -> String {
    match span.as_secs() {
        0..10 => format!("{:.1} s", span.as_secs_f64()),
        seconds @ 10..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    }
}
