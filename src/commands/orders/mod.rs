//! What `revoke` and `release` share: sending the orders, and finding out what became of them.

mod api;
mod args;
mod effect;
mod plan;
mod report;
mod targets;

use std::{path::Path, process::ExitCode};

use anyhow::ensure;

pub use self::args::{Args, Intent};
use self::{
    api::{Api, Mode, Sent},
    effect::{compare_with_tokens, confirm, holds_before},
    plan::Plan,
    report::Report,
};
use super::{enforcer::Enforcer, usage::UsageError};
use crate::config::Config;

pub async fn run(args: Args, intent: Intent<'_>, file: Option<&Path>) -> anyhow::Result<ExitCode> {
    let config = args.connection.config(file)?;
    let enforcer = enforcer(&args, &config)?;
    let api = Api::new(&args.connection, &config)?;
    let plan = Plan::new(&api, &args, intent).await?;
    let held_before = holds_before(enforcer.as_ref(), &plan.previews).await;

    let Sent {
        receipts,
        mut result,
    } = match (args.dry_run, args.wait) {
        (true, _) => Sent {
            receipts: plan.previews,
            result: Ok(()),
        },
        (_, true) => api.send_all(&plan.drafts, Mode::Wait).await,
        _ => api.send_all(&plan.drafts, Mode::Send).await,
    };
    let mut reports = Vec::new();
    for (index, receipt) in receipts.into_iter().enumerate() {
        let lifted = held_before.as_ref().map(|held| held[index].clone());
        reports.push(Report::new(receipt, plan.lines[index], lifted));
    }
    if let Some(enforcer) = &enforcer {
        if args.wait {
            result = result.and(confirm(enforcer, &mut reports).await);
        }
        if matches!(intent, Intent::Revoke(_)) {
            compare_with_tokens(enforcer, &mut reports, args.wait).await;
        }
    }
    let printed = report::print(&reports, args.json);
    result?;
    printed?;
    Ok(ExitCode::SUCCESS)
}

/// `None` for a deployment elsewhere whose gate is not named.
fn enforcer<'a>(args: &Args, config: &'a Config) -> anyhow::Result<Option<Enforcer<'a>>> {
    let admin_url = args.connection.admin_url.as_deref();
    if args.connection.url.is_some() && admin_url.is_none() {
        ensure!(!args.wait, UsageError::WaitWithoutGate);
        return Ok(None);
    }
    match Enforcer::new(config, admin_url) {
        Err(mistake) if args.wait => Err(mistake.into()),
        // An order that is not waited for needs no gate.
        result => Ok(result.ok()),
    }
}
