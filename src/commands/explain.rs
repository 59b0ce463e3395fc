//! The verdict on a token, and the events behind it.

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, anyhow, bail, ensure};
use rescind_audit::{Explanation, History, Question};
use rescind_gate::Policy;
use rescind_schemas::{Claims, Kind, Millis, Risk, parse_json};
use rescind_trust::{Parties, TokenIssuer, issuer_named};

use super::{
    audit::timeline::{Printer, clock},
    output::{Progress, Tone, json_line, paint, safe},
    selection::end_of_moment,
};
use crate::{config::Config, text};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true).multiple(true)))]
#[command(group(clap::ArgGroup::new("one").conflicts_with_all(["user", "email"])))]
pub struct Args {
    /// An access token; `-` reads it from standard input, which keeps it out of the shell's history
    #[arg(groups = ["what", "one"])]
    token: Option<String>,
    /// As in `rescind revoke`
    #[arg(long = "token", groups = ["what", "one"], hide = true)]
    flagged_token: Option<String>,
    /// In place of a token, its claims, such as '{"sub": "jane", "iat": 1769851800}'; `-` is standard input
    #[arg(long, value_name = "JSON", groups = ["what", "one"])]
    claims: Option<String>,
    /// In place of a token, a user: would a new login of theirs get in?
    #[arg(long, value_name = "ID", group = "what")]
    user: Option<String>,
    /// The same by address. With --user, both name one person
    #[arg(long, value_name = "ADDRESS", group = "what")]
    email: Option<String>,
    /// Take --user and --email letter for letter
    #[arg(long, conflicts_with = "one")]
    exact: bool,
    /// The issuer of claims that have no `iss`, or of the user [default for a user: each]
    #[arg(long, value_name = "NAME", conflicts_with_all = ["token", "flagged_token"])]
    issuer: Option<String>,
    /// From what had arrived by this time, such as 2026-01-31T09:30:00Z, or by this age, such as 2h
    #[arg(long, value_name = "TIME", value_parser = end_of_moment)]
    at: Option<Millis>,
    /// Apply the policy of the route for this path
    #[arg(long)]
    path: Option<String>,
    /// The request's method [default: any]
    #[arg(long, requires = "path")]
    method: Option<String>,
    /// Print one object for each issuer that is asked about
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, config: &Config) -> anyhow::Result<ExitCode> {
    let questions = if args.user.is_some() || args.email.is_some() {
        about_a_person(&args, config)?
    } else {
        vec![question(&args, config).await?]
    };
    let policy = Policy::new(&config.gate)?;
    let journal = rescind_journal::attach(&config.journal).await?;
    let progress = Progress::new();
    let show = |done, total| progress.show(done, total);
    let history = History::new(&journal, &show);
    for (index, question) in questions.into_iter().enumerate() {
        let (method, path) = (args.method.as_deref(), args.path.as_deref());
        let explanation = history.explain(question, &policy, method, path).await?;
        progress.clear();
        let mut out = io::stdout().lock();
        if args.json {
            json_line(&mut out, &explanation)?;
            continue;
        }
        if index > 0 {
            writeln!(out)?;
        }
        print(&mut out, &explanation)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// One question for each issuer that is meant.
fn about_a_person(args: &Args, config: &Config) -> anyhow::Result<Vec<Question>> {
    let mut names = Vec::new();
    for (kind, given) in [(Kind::User, &args.user), (Kind::Email, &args.email)] {
        let Some(given) = given else {
            continue;
        };
        let id = if args.exact {
            given.clone()
        } else {
            rescind_ingest::cleaned(kind, given)?
        };
        if id != *given {
            eprintln!(
                "note: the {kind} is read as {}; --exact takes it as it is",
                safe(&id)
            );
        }
        // A token whose user is an address is stopped by an event on that address too.
        if kind == Kind::User && args.email.is_none() && id.contains('@') {
            names.push((Kind::Email, id.clone()));
        }
        names.push((kind, id));
    }
    let issuers = match &args.issuer {
        Some(name) => std::slice::from_ref(issuer(&config.parties, name)?),
        None => config.parties.issuers(),
    };
    ensure!(!issuers.is_empty(), "the configuration has no issuer");
    let at = args.at.unwrap_or_else(Millis::now);
    Ok(issuers
        .iter()
        .map(|issuer| Question::of_person(&names, issuer, at))
        .collect())
}

fn issuer<'a>(parties: &'a Parties, name: &str) -> anyhow::Result<&'a Arc<TokenIssuer>> {
    issuer_named(parties.issuers(), name).context("there is no such issuer")
}

async fn question(args: &Args, config: &Config) -> anyhow::Result<Question> {
    let given = args
        .token
        .iter()
        .chain(&args.flagged_token)
        .chain(&args.claims)
        .next()
        .cloned()
        .unwrap_or_default();
    let given = if given == "-" {
        text::read_stdin()?
    } else {
        given
    };
    let (parties, at) = (&config.parties, args.at.unwrap_or_else(Millis::now));
    if args.claims.is_none() {
        // As it is copied from a header.
        let token = given.split_whitespace().last().unwrap_or_default();
        let question = Question::of_token(token, parties, at, args.at.is_some()).await;
        return question.map_err(|why| anyhow!("{why}; --claims takes claims"));
    }
    let claims: Claims = parse_json(given.as_bytes())
        .ok()
        .context("--claims: expected a JSON object")?;
    let issuer = match (
        args.issuer
            .as_deref()
            .or(claims.get("iss").and_then(|iss| iss.as_str())),
        parties.issuers(),
    ) {
        (Some(name), _) => issuer(parties, name)?,
        (None, [only]) => only,
        (None, _) => bail!("the claims have no `iss`: name their issuer with --issuer"),
    };
    Ok(Question::of_claims(claims, issuer, at))
}

fn print(out: &mut impl Write, it: &Explanation) -> io::Result<()> {
    let verdict = |name| {
        paint(
            name,
            if name == "permit" {
                Tone::Good
            } else {
                Tone::Bad
            },
        )
    };
    let risk = it
        .risk
        .filter(|risk| *risk > Risk::Low)
        .map(|risk| format!("risk {}", risk.name()));
    let detail = it
        .detail
        .clone()
        .or(risk)
        .map(|detail| format!(": {}", safe(&detail)))
        .unwrap_or_default();
    writeln!(out, "Verdict   {}{detail}", verdict(it.verdict))?;
    if let Some(otherwise) = it.otherwise {
        writeln!(out, "If valid  {}", verdict(otherwise))?;
    }
    writeln!(out, "As of     {} UTC", clock(it.at))?;
    let (issued, login) = (
        clock(it.issued_at.millis()),
        clock(it.authenticated_at.millis()),
    );
    let login = if issued == login {
        String::new()
    } else {
        format!(", for a login at {login}")
    };
    writeln!(out, "Issued    {issued} by {}{login}", it.issuer)?;
    let names: Vec<_> = it
        .identifiers
        .iter()
        .map(|(kind, id)| format!("{kind} {id}"))
        .collect();
    writeln!(out, "Names     {}", safe(&names.join(", ")))?;
    it.notes
        .iter()
        .try_for_each(|note| writeln!(out, "Note      {note}"))?;
    writeln!(out)?;
    if it.chain.is_empty() {
        return writeln!(out, "No message concerns it.");
    }
    Printer::new().print(out, it.chain.iter().map(|link| (&link.entry, link.refuses)))
}
