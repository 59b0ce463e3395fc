//! `rescind dead-letters`: what actions gave up on.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{anyhow, bail};
use rescind_actions::{open_letters, settle};
use rescind_journal::Journal;
use rescind_schemas::{
    DeadLetter, Digest,
    setup::{Mistake, MistakeKind},
};
use serde_json::json;

use super::output::{json_line, safe};
use crate::config::{ActionTable, Config};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Option<Verb>,
    /// Only this action's letters
    #[arg(long, global = true, value_name = "NAME")]
    action: Option<String>,
    /// Print one object a line
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Show the open letters, the oldest first; this is the default
    List,
    /// Try each letter once more, from this process, and close those that get through
    Resend {
        #[command(flatten)]
        choice: Choice,
        /// With --all, also the letters that were withheld: those of a replay, and those older than max_age
        #[arg(long)]
        withheld: bool,
    },
    /// Close letters without sending them
    Discard(Choice),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Choice {
    /// The letters, by the ids that `list` shows
    #[arg(value_name = "ID")]
    ids: Vec<Digest>,
    /// Every open letter
    #[arg(long)]
    all: bool,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let journal = rescind_journal::attach(&config.journal).await?;
    let mut letters = open_letters(&journal).await?;
    if let Some(name) = &args.action {
        letters.retain(|letter| letter.action == *name);
        if letters.is_empty() && !config.actions.contains_key(name) {
            bail!(Mistake::new(
                "--action",
                MistakeKind::no_such_table(&["actions"], name)
            ));
        }
    }
    match &args.verb {
        None | Some(Verb::List) => list(&letters, args.json)?,
        Some(Verb::Resend { choice, withheld }) => {
            let mut chosen = Vec::new();
            for letter in choice.among(letters)? {
                if choice.all && !withheld && letter.was_withheld() {
                    report(&letter, "withheld", Some(&letter.reason), args.json)?;
                } else {
                    chosen.push(letter);
                }
            }
            return resend(&journal, &chosen, config, args.json).await;
        }
        Some(Verb::Discard(choice)) => {
            for letter in choice.among(letters)? {
                settle(&journal, letter.id, false).await?;
                report(&letter, "discarded", None, args.json)?;
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

impl Choice {
    fn among(&self, mut letters: Vec<DeadLetter>) -> anyhow::Result<Vec<DeadLetter>> {
        if let Some(id) = self
            .ids
            .iter()
            .find(|id| letters.iter().all(|letter| letter.id != **id))
        {
            bail!("there is no open letter {id}");
        }
        letters.retain(|letter| self.all || self.ids.contains(&letter.id));
        Ok(letters)
    }
}

fn list(letters: &[DeadLetter], json: bool) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    if letters.is_empty() && !json {
        writeln!(out, "There are no dead letters.")?;
    }
    for letter in letters {
        if json {
            json_line(&mut out, letter)?;
            continue;
        }
        writeln!(
            out,
            "{}  {}  {}  {}",
            letter.id,
            letter.failed_at.seconds(),
            letter.action,
            safe(&letter.reason)
        )?;
        write!(out, "  message {}", letter.message)?;
        if let Some(notice) = &letter.notice {
            // Escaped, so that a subject cannot pass for a line of its own.
            write!(out, ": {} at {}", notice.event.escape_debug(), notice.at)?;
            for (kind, ids) in &notice.ids {
                for id in ids {
                    write!(out, ", {kind} {id:?}")?;
                }
            }
        }
        writeln!(out)?;
    }
    Ok(())
}

async fn resend(
    journal: &Journal,
    letters: &[DeadLetter],
    config: &Config,
    json: bool,
) -> anyhow::Result<ExitCode> {
    let mut actions = BTreeMap::new();
    for (name, table) in &config.actions {
        if let ActionTable::Delivered(settings) = table
            && letters.iter().any(|letter| letter.action == *name)
        {
            let action = settings.open(name, &config.parties);
            actions.insert(
                name,
                action.map_err(|mistakes| mistakes.under(name).under("actions"))?,
            );
        }
    }
    let mut code = ExitCode::SUCCESS;
    for letter in letters {
        let sent = match actions.get(&letter.action) {
            Some(action) => action.resend(letter).await.map_err(anyhow::Error::from),
            None if config.actions.contains_key(&letter.action) => Err(anyhow!(
                "the action now writes plain keys, and delivers no events"
            )),
            None => Err(anyhow!("there is no actions.{} any more", letter.action)),
        };
        match sent {
            Ok(()) => {
                settle(journal, letter.id, true).await?;
                report(letter, "delivered", None, json)?;
            }
            Err(why) => {
                code = ExitCode::FAILURE;
                report(letter, "failed", Some(&why.to_string()), json)?;
            }
        }
    }
    Ok(code)
}

fn report(letter: &DeadLetter, result: &str, reason: Option<&str>, json: bool) -> io::Result<()> {
    let DeadLetter { id, action, .. } = letter;
    let mut out = io::stdout().lock();
    match reason {
        _ if json => json_line(
            &mut out,
            &json!({"id": id, "action": action, "result": result, "reason": reason}),
        ),
        Some(reason) => writeln!(out, "{id}  {action}  {result}: {}", safe(reason)),
        None => writeln!(out, "{id}  {action}  {result}"),
    }
}
