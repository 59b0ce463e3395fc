//! What `revoke` and `release` share: sending the orders, and finding out what became of them.

mod api;
mod report;
mod targets;

use std::{path::Path, process::ExitCode, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use rescind_gate::{Hold, HoldQuery};
use rescind_ingest::orders::{
    Action, Draft, Receipt,
    file::{Item, Subject},
};
use rescind_schemas::{Cause, Kind, MessageId, Reaction, Status, setup::count};
use tokio::time::timeout;

use self::{
    api::{Api, Mode},
    report::Report,
    targets::{Named, Targets},
};
use super::{enforcer::Enforcer, output::safe, usage::UsageError};
use crate::config::Config;

/// How long a question that only serves the report may hold up an order.
const BRIEF: Duration = Duration::from_secs(3);
const MAX_LISTED_PROBLEMS: usize = 50;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Take each id letter for letter, even if it looks like a mistake
    #[arg(long)]
    exact: bool,
    /// Why, for the audit
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Who, for the audit
    #[arg(long, value_name = "NAME", env = "USER")]
    operator: Option<String>,
    /// Return once it is enforced, and fail if it is not
    #[arg(long)]
    wait: bool,
    /// Check everything, show who would be hit, and change nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Print one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: api::Args,
}

#[derive(Clone, Copy)]
pub enum Intent<'a> {
    Revoke(Reaction),
    Release { undos: &'a [MessageId] },
}

/// Orders that the server would take, and what it says of each before it is sent.
struct Plan {
    drafts: Vec<Draft>,
    lines: Vec<Option<usize>>,
    previews: Vec<Receipt>,
}

pub async fn run(args: Args, intent: Intent<'_>, file: Option<&Path>) -> anyhow::Result<ExitCode> {
    let config = args.connection.config(file)?;
    let enforcer = enforcer(&args, &config)?;
    let api = Api::new(&args.connection, &config)?;
    let plan = plan(&api, &args, intent).await?;
    let held_before = holds_before(enforcer.as_ref(), &plan.previews).await;

    let (receipts, mut result) = match (args.dry_run, args.wait) {
        (true, _) => (plan.previews, Ok(())),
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

/// Fails unless the server would take every one of the orders.
async fn plan(api: &Api<'_>, args: &Args, intent: Intent<'_>) -> anyhow::Result<Plan> {
    let undos = match intent {
        Intent::Release { undos } => undos,
        Intent::Revoke(_) => &[],
    };
    let (mut drafts, mut lines, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    for Named { line, item } in args.targets.read(undos)? {
        match item
            .map_err(anyhow::Error::from)
            .and_then(|item| args.draft(item, intent))
        {
            Ok(draft) => {
                drafts.push(draft);
                lines.push(line);
            }
            Err(error) => problems.push((line, error.to_string())),
        }
    }
    let (previews, refused) = api.check(&drafts).await?;
    for order in refused {
        problems.push((lines[order.index], order.description));
    }
    problems.sort();
    match problems.as_slice() {
        [] => Ok(Plan {
            drafts,
            lines,
            previews,
        }),
        [(None, why), ..] => bail!("{}", safe(why)),
        _ => {
            let mut listed = String::new();
            for (line, why) in problems.iter().take(MAX_LISTED_PROBLEMS) {
                listed += &format!("\n  line {}: {}", line.unwrap_or(0), safe(why));
            }
            bail!(
                "nothing is sent, since the file has {}{listed}",
                count(problems.len(), "bad line")
            )
        }
    }
}

impl Args {
    fn draft(&self, item: Item, intent: Intent<'_>) -> anyhow::Result<Draft> {
        let mut draft = Draft {
            action: Action::Release,
            reason: item.reason.unwrap_or_else(|| self.reason.clone()),
            operator: self.operator.clone(),
            kind: None,
            id: None,
            exact: self.exact,
            issuer: item.issuer.or_else(|| self.targets.issuer.clone()),
            reaction: None,
            message: None,
        };
        match (item.subject, intent) {
            (Subject::Message(_), Intent::Revoke(_)) => bail!("an undo is for `rescind release`"),
            (Subject::Message(message), _) => {
                draft.action = Action::Undo;
                draft.message = Some(message);
            }
            (Subject::Identifier { kind, id }, _) => {
                draft.kind = Some(kind);
                draft.id = (kind != Kind::Issuer).then_some(id);
            }
        }
        if let Intent::Revoke(reaction) = intent {
            draft.action = Action::Revoke;
            draft.reaction = Some(reaction);
        }
        Ok(draft)
    }
}

/// What each release is about to lift, if there are releases and that can be told.
async fn holds_before(
    enforcer: Option<&Enforcer<'_>>,
    previews: &[Receipt],
) -> Option<Vec<Vec<Hold>>> {
    if !previews
        .iter()
        .any(|receipt| receipt.action == Action::Release)
    {
        return None;
    }
    let Some(enforcer) = enforcer else {
        eprintln!("note: without --admin-url, what it lifts cannot be told");
        return None;
    };
    let looked_up = async {
        // A hold that was acknowledged a moment ago may still be on its way.
        timeout(BRIEF, enforcer.sync())
            .await
            .context("the gate is behind")??;
        holds(enforcer, previews.iter()).await
    };
    looked_up
        .await
        .inspect_err(|error| {
            eprintln!(
                "note: what it lifts cannot be told: {}",
                safe(&error.to_string())
            )
        })
        .ok()
}

/// For each receipt, what stands against its target. Anything but a release gets an empty list.
async fn holds<'r>(
    enforcer: &Enforcer<'_>,
    receipts: impl Iterator<Item = &'r Receipt>,
) -> anyhow::Result<Vec<Vec<Hold>>> {
    let (mut queries, mut places, mut all) = (Vec::new(), Vec::new(), Vec::new());
    for (place, receipt) in receipts.enumerate() {
        all.push(Vec::new());
        if let (Action::Release, Some(target)) = (receipt.action, &receipt.target) {
            places.push(place);
            queries.push(HoldQuery {
                issuers: receipt.issuers.clone(),
                kind: target.kind,
                id: target.id.clone(),
            });
        }
    }
    for (place, holds) in places.into_iter().zip(enforcer.holds(&queries).await?) {
        all[place] = holds;
    }
    Ok(all)
}

/// Waits for the gate, and fails unless every order has had its effect there.
async fn confirm(enforcer: &Enforcer<'_>, reports: &mut [Report]) -> anyhow::Result<()> {
    let is_applied = |report: &Report| report.receipt.outcome == Some(Status::Applied);
    for report in reports.iter_mut() {
        report.enforced = Some(false);
    }
    if reports.iter().any(is_applied) {
        let synced = enforcer.sync().await;
        synced.context("the journal has it, but no gate is known to enforce it yet")?;
        let standing = holds(enforcer, reports.iter().map(|report| &report.receipt)).await;
        let standing =
            standing.context("the journal has it, but whether a hold stands cannot be told")?;
        for (report, standing) in reports.iter_mut().zip(standing) {
            report.enforced = Some(is_applied(report) && standing.is_empty());
            report.set_standing(standing);
        }
    }
    if let Some(report) = reports.iter().find(|report| !is_applied(report)) {
        return Err(not_applied(report.receipt.cause));
    }
    if reports.iter().any(|report| !report.standing.is_empty()) {
        bail!(
            "a hold still stands, because a release lifts only what is dated before it; \
             run it again once the hold's time has passed"
        );
    }
    Ok(())
}

fn not_applied(cause: Option<Cause>) -> anyhow::Error {
    match cause {
        None | Some(Cause::UndoPending) => anyhow!(
            "the journal has it, but it is not known to be processed yet; `rescind doctor` tells why"
        ),
        Some(Cause::NothingToUndo) => {
            anyhow!("there is nothing to undo: the journal has no effect of that message")
        }
        Some(Cause::UnknownSource) => anyhow!(
            "the journal has it, but it waits for a processor whose configuration has this client and its issuers"
        ),
        Some(cause) => anyhow!(
            "the processor did not apply it ({}): is its configuration the same?",
            cause.name()
        ),
    }
}

/// Warns of each target that none of the gate's recent tokens could match.
async fn compare_with_tokens(enforcer: &Enforcer<'_>, reports: &mut [Report], is_expected: bool) {
    let Ok(Ok(census)) = timeout(BRIEF, enforcer.census()).await else {
        if is_expected {
            eprintln!(
                "note: the ids are not compared with recent tokens; --admin-url names a gate that can"
            );
        }
        return;
    };
    for Report { receipt, .. } in reports {
        if let Some(target) = &receipt.target
            && let Some(doubt) = census.doubt(&receipt.issuers, target.kind, &target.id)
        {
            receipt
                .warnings
                .push(format!("it may stop nobody: {doubt}"));
        }
    }
}
