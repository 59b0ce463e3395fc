//! `rescind stream`: each operation of SSF's management API.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{Context, bail};
use rescind_schemas::setup::Mistake;
use rescind_streams::{Configuration, Status, Stream, StreamError};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    output::{json_line, safe},
    usage::BadValue,
};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    operation: Operation,
    /// Print one object a line
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Operation {
    /// Show the transmitter's metadata
    Discover(Declared),
    /// Show every stream that the credential can see
    List(Declared),
    /// Create the stream as the configuration declares it
    Create(Declared),
    /// Show the stream
    Read(Existing),
    /// Set what the configuration declares (PATCH)
    Update(Existing),
    /// Set what the configuration declares, and clear the rest (PUT)
    Replace(Existing),
    /// Delete the stream and what it holds; a running ingest makes a new one
    Delete(Existing),
    /// Show whether it is enabled, paused or disabled
    Status(Existing),
    /// Have the transmitter send events
    Enable(StatusChange),
    /// Have the transmitter hold events back
    Pause(StatusChange),
    /// Have the transmitter drop events
    Disable(StatusChange),
    /// Have the transmitter send events about a subject
    AddSubject(SubjectChange),
    /// Have the transmitter stop sending events about a subject
    RemoveSubject(SubjectChange),
    /// Ask for a verification event
    Verify(Verification),
}

#[derive(clap::Args)]
struct Declared {
    /// As in [streams.NAME]
    name: String,
}

#[derive(clap::Args)]
struct Existing {
    /// As in [streams.NAME]
    name: String,
    /// Another of the transmitter's streams than the declared one
    #[arg(long, value_name = "STREAM_ID")]
    id: Option<String>,
}

#[derive(clap::Args)]
struct StatusChange {
    #[command(flatten)]
    stream: Existing,
    /// Why, for the transmitter's records
    #[arg(long)]
    reason: Option<String>,
}

#[derive(clap::Args)]
struct SubjectChange {
    #[command(flatten)]
    stream: Existing,
    /// A subject identifier, such as '{"format": "email", "email": "jane@example.com"}'
    #[arg(value_parser = subject)]
    subject: Value,
}

#[derive(clap::Args)]
struct Verification {
    #[command(flatten)]
    stream: Existing,
    /// Wait until the running service has received it, for at most `verify_within`
    #[arg(long)]
    wait: bool,
}

pub async fn run(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let results = args.operation.perform(config).await?;
    let mut out = io::stdout().lock();
    for (index, result) in results.iter().enumerate() {
        if args.json {
            json_line(&mut out, result)?;
        } else {
            write!(out, "{}", if index > 0 { "\n" } else { "" })?;
            write_rows(&mut out, "", result)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

impl Operation {
    async fn perform(&self, config: &Config) -> anyhow::Result<Vec<Value>> {
        let result = match self {
            Self::Discover(Declared { name }) => {
                json!(*config.streams.managed(name)?.discover().await?)
            }
            Self::List(Declared { name }) => {
                return Ok(callable(config, name)?
                    .list()
                    .await?
                    .iter()
                    .map(|stream| json!(stream))
                    .collect());
            }
            Self::Create(Declared { name }) => {
                let stream = callable(config, name)?;
                match stream.find().await {
                    Ok(found) if !found.is_assumed => {
                        bail!("the stream exists; `rescind stream update {name}` changes it")
                    }
                    // A transmitter that cannot list streams may still create one.
                    _ => shown(stream, &stream.create().await?),
                }
            }
            Self::Read(existing) => {
                let (stream, id) = existing.find(config).await?;
                shown(stream, &stream.read(id.as_deref()).await?)
            }
            Self::Update(existing) => {
                let (stream, id) = existing.find(config).await?;
                let current = stream.read(id.as_deref()).await?;
                existing.written(stream, stream.update(&current).await?)?
            }
            Self::Replace(existing) => {
                let (stream, id) = existing.find(config).await?;
                let current = stream.read(id.as_deref()).await?;
                existing.written(stream, stream.replace(&current).await?)?
            }
            Self::Delete(existing) => {
                let (stream, id) = existing.find(config).await?;
                stream.delete(id.as_deref()).await?;
                json!({"stream_id": id, "result": "deleted"})
            }
            Self::Status(existing) => {
                let (stream, id) = existing.find(config).await?;
                json!(stream.status(id.as_deref()).await?)
            }
            Self::Enable(change) => change.set("enabled", config).await?,
            Self::Pause(change) => change.set("paused", config).await?,
            Self::Disable(change) => change.set("disabled", config).await?,
            Self::AddSubject(change) => {
                let (stream, id) = change.stream.find(config).await?;
                stream
                    .add_subject(id.as_deref(), &change.subject, None)
                    .await?;
                json!({"stream_id": id, "result": "added"})
            }
            Self::RemoveSubject(change) => {
                let (stream, id) = change.stream.find(config).await?;
                stream
                    .remove_subject(id.as_deref(), &change.subject)
                    .await?;
                json!({"stream_id": id, "result": "removed"})
            }
            Self::Verify(verification) => verification.perform(config).await?,
        };
        Ok(vec![result])
    }
}

impl Existing {
    async fn find<'a>(&self, config: &'a Config) -> anyhow::Result<(&'a Stream, Option<String>)> {
        let name = &self.name;
        let stream = callable(config, name)?;
        if self.id.is_some() {
            return Ok((stream, self.id.clone()));
        }
        match stream.find().await {
            Err(error @ StreamError::NoStream) => {
                bail!("{error}; `rescind stream create {name}` makes one")
            }
            found => Ok((stream, found?.stream_id)),
        }
    }

    fn written(&self, stream: &Stream, written: Option<Configuration>) -> anyhow::Result<Value> {
        if let Some(written) = &written
            && let Err(error) = stream.check_taken(written)
        {
            let name = &self.name;
            bail!("{error}; after `rescind stream delete {name}`, ingest makes the stream again");
        }
        Ok(or_pending(written.map(|written| shown(stream, &written))))
    }
}

impl StatusChange {
    async fn set(&self, status: &str, config: &Config) -> anyhow::Result<Value> {
        let (stream, id) = self.stream.find(config).await?;
        let status = Status {
            status: status.into(),
            reason: self.reason.clone(),
        };
        Ok(or_pending(stream.set_status(id.as_deref(), &status).await?))
    }
}

impl Verification {
    async fn perform(&self, config: &Config) -> anyhow::Result<Value> {
        let (stream, id) = self.stream.find(config).await?;
        let current = stream.read(id.as_deref()).await?;
        if !self.wait {
            stream.request_verification(&current).await?;
            return Ok(json!({"stream_id": id, "result": "requested"}));
        }
        let journal = rescind_journal::attach(&config.journal)
            .await
            .context("--wait reads the journal")?;
        let arrived_at = stream.verify(&current, &journal).await?;
        Ok(json!({"stream_id": id, "result": "verified", "arrived_at": arrived_at.to_string()}))
    }
}

fn callable<'a>(config: &'a Config, name: &str) -> Result<&'a Stream, Mistake> {
    let stream = config.streams.managed(name)?;
    stream.demand_credential()?;
    Ok(stream)
}

fn subject(text: &str) -> Result<Value, BadValue> {
    match serde_json::from_str(text) {
        Ok(object @ Value::Object(_)) => Ok(object),
        _ => Err(BadValue::Subject),
    }
}

fn shown(stream: &Stream, current: &Configuration) -> Value {
    let mut shown = json!(current);
    shown["events_missing"] = json!(stream.missing_events(current));
    shown
}

fn or_pending(result: Option<impl Serialize>) -> Value {
    result.map_or_else(|| json!({"result": "pending"}), |result| json!(result))
}

/// A row for each value.
fn write_rows(out: &mut impl Write, name: &str, value: &Value) -> io::Result<()> {
    match value {
        Value::Null => {}
        Value::Object(members) => {
            for (member, value) in members {
                let path = format!("{name}.{member}");
                write_rows(out, path.trim_start_matches('.'), value)?;
            }
        }
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                write_rows(out, if index == 0 { name } else { "" }, item)?;
            }
        }
        Value::String(text) => writeln!(out, "{:28} {}", safe(name), safe(text))?,
        other => writeln!(out, "{:28} {other}", safe(name))?,
    }
    Ok(())
}
