//! What `revoke` and `release` share: naming the targets, sending the orders, and saying what became of them.

mod api;
mod file;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, bail, ensure};
use rescind_schemas::{Kind, MessageId, is_jwt, token_fingerprint};
use serde_json::{Value, json};

use self::api::{Api, Mode};
use super::output::{Columns, Tone, count, json_line, paint, safe};
use crate::text;

#[derive(clap::Args)]
#[group(skip)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct Args {
    /// A user, as their tokens name them. Repeat it, or any flag of its sort, for several
    #[arg(long, value_name = "ID", group = "what")]
    user: Vec<String>,
    /// A user, by address
    #[arg(long, value_name = "ADDRESS", group = "what")]
    email: Vec<String>,
    /// A user, by phone number
    #[arg(long, value_name = "NUMBER", group = "what")]
    phone: Vec<String>,
    /// A token's id, or a whole JWT, of which only the id is kept; `-` is standard input
    #[arg(long, value_name = "ID|JWT", group = "what")]
    token: Vec<String>,
    /// A whole token that is no JWT, of which only a hash leaves this machine; `-` is standard input
    #[arg(long, value_name = "TOKEN", group = "what")]
    opaque_token: Vec<String>,
    /// One login
    #[arg(long, value_name = "ID", group = "what")]
    session: Vec<String>,
    /// The tokens of one refresh token
    #[arg(long, value_name = "ID", group = "what")]
    grant: Vec<String>,
    /// The tokens that name a device
    #[arg(long, value_name = "ID", group = "what")]
    device: Vec<String>,
    /// The tokens of an OAuth client
    #[arg(long, value_name = "ID", group = "what")]
    application: Vec<String>,
    /// The tokens that name a group
    #[arg(long, value_name = "ID", group = "what")]
    group: Vec<String>,
    /// The tokens that name a tenant
    #[arg(long, value_name = "ID", group = "what")]
    tenant: Vec<String>,
    /// Every token of --issuer
    #[arg(long, group = "what", requires = "issuer")]
    all: bool,
    /// A CSV file with the columns `kind` and `id`, or one such as `user`; `-` is standard input
    #[arg(long, group = "what")]
    file: Option<PathBuf>,
    /// Only at this issuer [default: all that the client speaks for]
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// Why, for the audit
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Who, for the audit
    #[arg(long, value_name = "NAME", env = "USER")]
    operator: Option<String>,
    /// Return once it is enforced, and fail if it is not
    #[arg(long)]
    wait: bool,
    /// Check everything, and change nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Print one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: api::Args,
}

/// An order's own members, or what is wrong with it, and its line if a file has it.
struct Row {
    line: Option<usize>,
    members: Result<Value, String>,
}

/// `common` has the members that every order gets, unless it is an undo.
pub async fn run(
    args: Args,
    common: Value,
    undos: &[MessageId],
    config: Option<&Path>,
) -> anyhow::Result<ExitCode> {
    let api = Api::new(&args.connection, config, args.wait)?;
    let orders = checked(&api, &args, &common, args.rows(undos)?).await?;
    let mode = match (args.dry_run, args.wait) {
        (true, _) => Mode::Check,
        (_, true) => Mode::Wait,
        _ => Mode::Send,
    };
    let (mut receipts, mut result) = api.send_all(&orders, mode).await;
    if args.wait {
        let is_applied = |receipt: &Value| receipt["outcome"] == "applied";
        let mut is_synced = false;
        if receipts.iter().any(is_applied) {
            let synced = api
                .sync()
                .await
                .context("the journal has it, but no gate is known to enforce it yet");
            is_synced = synced.is_ok();
            result = result.and(synced);
        }
        receipts
            .iter_mut()
            .for_each(|receipt| receipt["enforced"] = (is_synced && is_applied(receipt)).into());
        result = result.and_then(|()| {
            receipts
                .iter()
                .find(|it| !is_applied(it))
                .map_or(Ok(()), not_applied)
        });
    }
    let printed = print(&receipts, args.json);
    result?;
    printed?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn rows(&self, undos: &[MessageId]) -> anyhow::Result<Vec<Row>> {
        if let Some(path) = &self.file {
            let content = if path == Path::new("-") {
                text::stdin_bytes()
            } else {
                std::fs::read(path)
            };
            let rows = content
                .map_err(Into::into)
                .and_then(|content| file::rows(&content));
            return rows.with_context(|| path.display().to_string());
        }
        let named = [
            (Kind::User, &self.user),
            (Kind::Email, &self.email),
            (Kind::Phone, &self.phone),
            (Kind::Token, &self.token),
            (Kind::Session, &self.session),
            (Kind::Grant, &self.grant),
            (Kind::Device, &self.device),
            (Kind::Application, &self.application),
            (Kind::Group, &self.group),
            (Kind::Tenant, &self.tenant),
        ];
        let mut all: Vec<Value> = undos
            .iter()
            .map(|message| json!({"message": message}))
            .collect();
        all.extend(self.all.then(|| json!({"kind": Kind::Issuer})));
        for (kind, id) in named
            .into_iter()
            .flat_map(|(kind, ids)| ids.iter().map(move |id| (kind, id)))
        {
            all.push(json!({"kind": kind, "id": given(id, kind)?}));
        }
        for token in &self.opaque_token {
            all.push(json!({"kind": Kind::Token, "id": opaque_id(&given(token, Kind::Token)?)?}));
        }
        Ok(all
            .into_iter()
            .map(|members| Row {
                line: None,
                members: Ok(members),
            })
            .collect())
    }

    fn order(&self, common: &Value, members: &Value) -> Result<Value, String> {
        let mut order = match members.get("message") {
            Some(_) if common["action"] != "release" => {
                return Err("an undo is for `rescind release`".into());
            }
            Some(_) => json!({"action": "undo"}),
            None => common.clone(),
        };
        order["reason"] = json!(self.reason);
        order["operator"] = json!(self.operator);
        order["issuer"] = json!(self.issuer);
        for (name, value) in members.as_object().into_iter().flatten() {
            order[name] = value.clone();
        }
        Ok(order)
    }
}

/// A flag's value, or for `-` the one line of standard input.
fn given(value: &str, kind: Kind) -> anyhow::Result<String> {
    if value != "-" {
        return Ok(value.into());
    }
    let input = text::read_stdin()?;
    ensure!(
        input.trim().lines().count() == 1,
        "standard input must have one {kind}; --file takes many ids"
    );
    Ok(input.trim().into())
}

/// The id by which the gate knows every opaque token. It may be given as it is copied from a header.
fn opaque_id(given: &str) -> anyhow::Result<String> {
    let token = match given.split_whitespace().collect::<Vec<_>>()[..] {
        [token] if !token.eq_ignore_ascii_case("bearer") => token,
        [.., scheme, token] if scheme.eq_ignore_ascii_case("bearer") => token,
        _ => bail!("--opaque-token: expected one token"),
    };
    // A JWT with an id of its own is not known by its hash.
    ensure!(
        !is_jwt(token),
        "--opaque-token: that is a JWT, which --token takes"
    );
    Ok(token_fingerprint(token))
}

/// The orders, if the server would take every one of them.
async fn checked(
    api: &Api,
    args: &Args,
    common: &Value,
    rows: Vec<Row>,
) -> anyhow::Result<Vec<Value>> {
    let (mut orders, mut lines, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    for Row { line, members } in rows {
        match members.and_then(|members| args.order(common, &members)) {
            Ok(order) => {
                orders.push(order);
                lines.push(line);
            }
            Err(why) => problems.push((line, why)),
        }
    }
    problems.extend(
        api.problems(&orders)
            .await?
            .into_iter()
            .map(|(index, why)| (lines[index], why)),
    );
    problems.sort();
    match problems.as_slice() {
        [] => Ok(orders),
        [(None, why), ..] => bail!("{}", safe(why)),
        _ => {
            let line = |(line, why): &(Option<usize>, String)| {
                format!("\n  line {}: {}", line.unwrap_or(0), safe(why))
            };
            let listed: String = problems.iter().take(50).map(line).collect();
            bail!(
                "nothing is sent, since the file has {}{listed}",
                count(problems.len(), "bad line")
            )
        }
    }
}

fn not_applied(receipt: &Value) -> anyhow::Result<()> {
    match receipt["cause"].as_str() {
        None | Some("undo_pending") => {
            bail!(
                "the journal has it, but it is not known to be processed yet; `rescind doctor` tells why"
            )
        }
        Some("nothing_to_undo") => {
            bail!("there is nothing to undo: the journal has no effect of that message")
        }
        Some(cause) => bail!(
            "the processor did not apply it ({}): is its configuration the same?",
            safe(cause)
        ),
    }
}

fn print(receipts: &[Value], as_json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if as_json {
        return receipts
            .iter()
            .try_for_each(|receipt| json_line(&mut out, receipt));
    }
    let rows: Vec<_> = receipts.iter().map(cells).collect();
    let mut columns = Columns::new();
    rows.iter().for_each(|(cells, _)| columns.fit(cells));
    for (cells, tone) in &rows {
        writeln!(out, "{}", columns.row(cells, Some((0, *tone))))?;
    }
    if let [only] = receipts
        && let Some(id) = only["id"].as_str().filter(|_| only["action"] == "revoke")
    {
        writeln!(
            out,
            "{}",
            paint(
                &format!("To take it back: rescind release --undo {id} --reason TEXT"),
                Tone::Faint
            )
        )?;
    }
    Ok(())
}

fn cells(receipt: &Value) -> ([String; 4], Tone) {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let (state, tone) = match (receipt.get("id"), receipt["enforced"].as_bool()) {
        (None, _) => ("would send", Tone::Faint),
        (_, None) => ("accepted", Tone::Good),
        (_, Some(true)) => ("enforced", Tone::Good),
        (_, Some(false)) => ("not enforced", Tone::Bad),
    };
    let action = match receipt["reaction"].as_str() {
        None | Some("end_sessions") => text(&receipt["action"]),
        Some("disable") => "hold".into(),
        Some(reaction) => reaction.replace('_', " "),
    };
    let target = match &receipt["target"] {
        Value::Null => text(&receipt["message"]),
        target if target["kind"] == "issuer" => {
            format!("everything from {}", text(&target["issuer"]))
        }
        target => format!("{} {}", text(&target["kind"]), text(&target["id"])),
    };
    ([state.into(), action, target, text(&receipt["id"])], tone)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Cli {
        #[command(flatten)]
        args: Args,
    }

    #[test]
    fn an_opaque_token_is_sent_only_as_its_hash() {
        let members = |token: &str| {
            let args =
                Cli::try_parse_from(["revoke", "--reason", "leaked", "--opaque-token", token])
                    .unwrap()
                    .args;
            args.rows(&[])
                .ok()
                .map(|mut rows| rows.remove(0).members.unwrap())
        };
        let id = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        for token in ["abc", " Bearer abc\n", "Authorization: bearer abc"] {
            assert_eq!(
                members(token),
                Some(json!({"kind": "token", "id": id})),
                "{token}"
            );
        }
        for mistake in ["", "Bearer ", "abc def", "eyJhIjoxfQ.e30.c2ln"] {
            assert_eq!(members(mistake), None, "{mistake}");
        }
    }
}
