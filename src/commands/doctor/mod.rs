//! `rescind doctor`: prints what each part finds out about itself.

mod checks;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use rescind_schemas::setup::{Check, count};

use super::output::{Columns, Tone, exit_code, json_line, safe};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    /// Print one object a line
    #[arg(long)]
    json: bool,
    /// The admin listener of a gate, whose recent tokens are compared with recent events [default: admin.listen]
    #[arg(long, value_name = "URL", env = "RESCIND_ADMIN_URL")]
    admin_url: Option<String>,
    /// The admin listener of a further process, which is asked about its streams and actions. Without TLS, every address of its host is asked. It may be repeated
    #[arg(long, value_name = "URL", env = "RESCIND_PROCESS_URL")]
    process_url: Vec<String>,
}

/// That of a check's worst finding.
#[derive(Clone, Copy, PartialEq)]
enum Status {
    Ok,
    Warning,
    Fault,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let checks = checks::all(config, args.admin_url.as_deref(), &args.process_url).await;
    let mut out = io::stdout().lock();
    let printed = if args.json {
        print_json(&mut out, &checks)
    } else {
        print_table(&mut out, &checks)
    };
    let is_well = checks
        .iter()
        .all(|check| Status::of(check) != Status::Fault);
    exit_code(is_well, printed)
}

impl Status {
    fn of(check: &Check) -> Self {
        if check.findings.iter().any(|finding| finding.fault) {
            Self::Fault
        } else if check.findings.is_empty() {
            Self::Ok
        } else {
            Self::Warning
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Fault => "fault",
        }
    }

    fn tone(self) -> Tone {
        match self {
            Self::Ok => Tone::Good,
            Self::Warning => Tone::Wary,
            Self::Fault => Tone::Bad,
        }
    }
}

fn print_json(out: &mut impl Write, checks: &[Check]) -> io::Result<()> {
    for check in checks {
        let mut line = serde_json::to_value(check)?;
        line["status"] = Status::of(check).name().into();
        json_line(out, &line)?;
    }
    Ok(())
}

fn print_table(out: &mut impl Write, checks: &[Check]) -> io::Result<()> {
    let mut columns = Columns::new();
    for check in checks {
        columns.fit(&cells(check));
    }
    let (mut faults, mut warnings) = (0, 0);
    for check in checks {
        let row = columns.row(&cells(check), Status::of(check).tone().in_column(0));
        writeln!(out, "{row}")?;
        for finding in &check.findings {
            writeln!(out, "         {}", safe(&finding.problem))?;
            writeln!(out, "         → {}", safe(&finding.remedy))?;
            if finding.fault {
                faults += 1;
            } else {
                warnings += 1;
            }
        }
    }
    writeln!(
        out,
        "\n{}, {}",
        count(faults, "fault"),
        count(warnings, "warning")
    )
}

fn cells(check: &Check) -> [&str; 4] {
    [
        Status::of(check).name(),
        check.area,
        &check.name,
        &check.summary,
    ]
}
