//! The way to the operators' API, from the configuration or from flags.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use reqwest::{Method, StatusCode, Url};
use rescind_blocklist::StoreKind;
use rescind_gate::Watch;
use rescind_schemas::{Millis, Secret};
use rescind_trust::{Answer, Permission};
use serde_json::Value;
use tokio::time::timeout;

use crate::{
    commands::output::safe,
    config::{Config, ConfigError},
    text,
};

const MAX_ORDERS: usize = 500;
const MAX_BYTES: usize = 250 << 10;
/// Longer than the server waits.
const PATIENCE: Duration = Duration::from_secs(35);
const SECRET_VARIABLE: &str = "RESCIND_CLIENT_SECRET";

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connection")]
pub struct Args {
    /// Where ingest is [default: ingest.listen]
    #[arg(long, env = "RESCIND_URL")]
    url: Option<String>,
    /// The admin listener of a gate, for --wait [default: admin.listen]
    #[arg(long, value_name = "URL", env = "RESCIND_ADMIN_URL")]
    admin_url: Option<String>,
    /// The client to log in as [default: the one that may operate]
    #[arg(long, value_name = "NAME", env = "RESCIND_CLIENT")]
    client: Option<String>,
    /// A file with its secret [default: $RESCIND_CLIENT_SECRET, or the configuration's]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

pub struct Api {
    config: Config,
    orders: Url,
    sync: Url,
    /// Whether the configuration's blocklist is known to be the one behind `orders`.
    is_local: bool,
    client: String,
    secret: Secret,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Check,
    Send,
    Wait,
}

impl Api {
    pub fn new(args: &Args, file: Option<&Path>, waits: bool) -> anyhow::Result<Self> {
        let config = if args.url.is_some() {
            Config::load_if_any(file)?
        } else {
            Config::load(file)?
        };
        if waits && args.url.is_some() && args.admin_url.is_none() {
            bail!(ConfigError(
                "--wait with --url needs --admin-url, the admin listener of a gate".into()
            ));
        }
        let endpoint = |flag: &str, base: String, path: &str| {
            let url = config
                .directory
                .outbound()
                .endpoint(&format!("{}{path}", base.trim_end_matches('/')));
            url.map_err(|why| ConfigError(format!("{flag}: {why}")))
        };
        let ingest = args
            .url
            .clone()
            .unwrap_or_else(|| config.listeners.ingest.local_url(8080));
        let admin = args
            .admin_url
            .clone()
            .unwrap_or_else(|| config.listeners.admin.local_url(8082));
        let orders = endpoint("--url", ingest, "/v1/orders")?;
        let sync = if waits {
            endpoint("--admin-url", admin, "/v1/sync")?
        } else {
            orders.clone()
        };
        let (client, secret) = credential(args, &config).map_err(ConfigError)?;
        Ok(Self {
            orders,
            sync,
            is_local: args.url.is_none() && args.admin_url.is_none(),
            client,
            secret,
            config,
        })
    }

    /// What the server would refuse, by index.
    pub async fn problems(&self, orders: &[Value]) -> anyhow::Result<Vec<(usize, String)>> {
        let (mut found, mut start) = (Vec::new(), 0);
        for batch in batches(orders) {
            let (status, body) = self.post(batch, Mode::Check).await?;
            match body["problems"].as_array() {
                Some(problems) => found.extend(problems.iter().map(|problem| {
                    let index = problem["index"]
                        .as_u64()
                        .unwrap_or(0)
                        .min(batch.len() as u64 - 1) as usize;
                    (
                        start + index,
                        problem["description"]
                            .as_str()
                            .unwrap_or_default()
                            .to_owned(),
                    )
                })),
                None => drop(self.receipts(status, body, batch.len())?),
            }
            start += batch.len();
        }
        Ok(found)
    }

    /// The receipts of all that was accepted, also if not everything was.
    pub async fn send_all(
        &self,
        orders: &[Value],
        mut mode: Mode,
    ) -> (Vec<Value>, anyhow::Result<()>) {
        let mut all = Vec::new();
        for batch in batches(orders) {
            match self
                .post(batch, mode)
                .await
                .and_then(|(status, body)| self.receipts(status, body, batch.len()))
            {
                Ok(receipts) => all.extend(receipts),
                Err(error) => {
                    let progress = format!(
                        "{} of {} orders are acknowledged; run it again",
                        all.len(),
                        orders.len()
                    );
                    return (all, Err(error.context(progress)));
                }
            }
            // A processor that is away must not keep the rest out of the journal.
            if mode == Mode::Wait && all.iter().any(|receipt| receipt.get("outcome").is_none()) {
                mode = Mode::Send;
            }
        }
        (all, Ok(()))
    }

    /// Returns once all that was acknowledged is enforced: at the gate here, or else in the blocklist that gates share.
    pub async fn sync(&self) -> anyhow::Result<()> {
        let outbound = self.config.directory.outbound();
        let answer = outbound
            .send(
                outbound
                    .request(Method::POST, &self.sync)?
                    .timeout(PATIENCE),
            )
            .await;
        let blocklist = &self.config.blocklists[self.config.gate_blocklist()];
        match answer {
            Ok(Answer {
                status: StatusCode::NO_CONTENT,
                ..
            }) => Ok(()),
            Err(_)
            | Ok(Answer {
                status: StatusCode::NOT_IMPLEMENTED,
                ..
            }) if self.is_local && blocklist.kind != StoreKind::Memory => {
                let watch = Watch::new(rescind_blocklist::open(blocklist)?, &self.config.gate);
                // The projector's clock may be ahead of ours.
                let complete = watch.complete_after(Millis::now() + Duration::from_millis(250));
                timeout(PATIENCE, complete)
                    .await
                    .map_err(|_| anyhow!("the blocklist is behind; try `rescind doctor`"))
            }
            Ok(Answer {
                status: StatusCode::GATEWAY_TIMEOUT,
                ..
            }) => bail!("the gate is behind; try `rescind doctor`"),
            Ok(answer) => bail!(
                "the admin listener answered {}; --admin-url names that of a gate",
                answer.status
            ),
            Err(error) => bail!("{error}; --admin-url names the admin listener of a gate"),
        }
    }

    async fn post(&self, orders: &[Value], mode: Mode) -> anyhow::Result<(StatusCode, Value)> {
        let outbound = self.config.directory.outbound();
        let request = outbound
            .request(Method::POST, &self.orders)?
            .timeout(PATIENCE);
        let request = request.query(&[
            ("dry_run", mode == Mode::Check),
            ("wait", mode == Mode::Wait),
        ]);
        let answer = outbound
            .send(
                request
                    .basic_auth(&self.client, Some(self.secret.expose()))
                    .json(orders),
            )
            .await;
        let answer = answer.context("cannot reach ingest (is it running? --url names another)")?;
        Ok((
            answer.status,
            serde_json::from_slice(&answer.body).unwrap_or_default(),
        ))
    }

    fn receipts(
        &self,
        status: StatusCode,
        body: Value,
        expected: usize,
    ) -> anyhow::Result<Vec<Value>> {
        match body {
            Value::Array(all)
                if status.is_success()
                    && all.len() == expected
                    && all.iter().all(Value::is_object) =>
            {
                Ok(all)
            }
            _ => {
                let why = body["error_description"]
                    .as_str()
                    .unwrap_or("this is not the operators' API");
                bail!(
                    "ingest answered {status} to the client {}: {}",
                    self.client,
                    safe(why)
                )
            }
        }
    }
}

fn credential(args: &Args, config: &Config) -> Result<(String, Secret), String> {
    let clients = config.directory.clients();
    let operators: Vec<_> = clients
        .iter()
        .filter(|it| it.config.may.contains(&Permission::Operate))
        .collect();
    let (id, known) = match (&args.client, operators.as_slice()) {
        (Some(name), _) => config
            .directory
            .client(name)
            .map_or((name, None), |it| (&it.id, it.config.secret.clone())),
        (None, [only]) => (&only.id, only.config.secret.clone()),
        (None, []) if args.url.is_some() => {
            return Err("--client: name a client that may operate".into());
        }
        (None, []) => {
            return Err(
                "no client may operate. Add one to the configuration, and restart:\n\n\
                [clients.operator]\nsecret_file = \"operator.secret\"\nmay = [\"operate\"]"
                    .into(),
            );
        }
        (None, several) => {
            let names: Vec<_> = several.iter().map(|client| client.name.as_str()).collect();
            return Err(format!("--client: name one of {}", names.join(", ")));
        }
    };
    let given = match &args.secret_file {
        Some(path) => Some(text::read(path).map_err(|error| format!("--secret-file: {error}"))?),
        None => std::env::var(SECRET_VARIABLE)
            .ok()
            .filter(|secret| !secret.is_empty()),
    };
    let secret = given.map(|secret| Secret::new(secret.trim())).or(known);
    Ok((
        id.clone(),
        secret.ok_or(format!(
            "the client {id} has no secret here: set {SECRET_VARIABLE}, or --secret-file"
        ))?,
    ))
}

/// As many at a time as one request takes.
fn batches(mut orders: &[Value]) -> impl Iterator<Item = &[Value]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = orders.iter().take(MAX_ORDERS).take_while(|order| {
            bytes += order.to_string().len() + 1;
            bytes <= MAX_BYTES
        });
        orders.split_off(..fitting.count().max(1))
    })
}
