//! The way to the operators' API, from the configuration or from flags.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use reqwest::{Method, Url};
use rescind_ingest::orders::{BadOrder, Draft, Receipt, Rejection};
use rescind_schemas::{Secret, parse_json, setup::Mistake};
use rescind_trust::{Answer, Client, Outbound, Permission};

use crate::{
    commands::{enforcer::PATIENCE, output::safe, usage::UsageError},
    config::Config,
    text,
};

const MAX_ORDERS: usize = 500;
const MAX_BYTES: usize = 250 << 10;
const SECRET_VARIABLE: &str = "RESCIND_CLIENT_SECRET";

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connection")]
pub struct Args {
    /// Where ingest is [default: ingest.listen]
    #[arg(long, env = "RESCIND_URL")]
    pub url: Option<String>,
    /// The admin listener of a gate, for --wait [default: admin.listen]
    #[arg(long, value_name = "URL", env = "RESCIND_ADMIN_URL")]
    pub admin_url: Option<String>,
    /// The client to log in as [default: the one that may operate]
    #[arg(long, value_name = "NAME", env = "RESCIND_CLIENT")]
    client: Option<String>,
    /// A file with its secret [default: $RESCIND_CLIENT_SECRET, or the configuration's]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

pub struct Api<'a> {
    outbound: &'a Outbound,
    orders: Url,
    client: String,
    secret: Secret,
}

/// What the server says of orders that it has not stored.
#[derive(Default)]
pub struct Checked {
    /// The orders as it would store them.
    pub previews: Vec<Receipt>,
    pub refused: Vec<BadOrder>,
}

/// The receipts of all that was accepted, also if not everything was.
pub struct Sent {
    pub receipts: Vec<Receipt>,
    pub result: anyhow::Result<()>,
}

/// The client to log in as, with its secret if the configuration has it.
struct Operator {
    id: String,
    secret: Option<Secret>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Check,
    Send,
    Wait,
}

impl Args {
    /// A deployment elsewhere needs no configuration here.
    pub fn config(&self, file: Option<&Path>) -> anyhow::Result<Config> {
        match self.url {
            Some(_) => Config::load_if_any(file),
            None => Ok(Config::load(file)?),
        }
    }

    fn operator(&self, config: &Config) -> Result<Operator, UsageError> {
        let of = |client: &Client| Operator {
            id: client.id.clone(),
            secret: client.config.secret.clone(),
        };
        if let Some(name) = &self.client {
            return Ok(match config.parties.client(name) {
                Some(client) => of(client),
                None => Operator {
                    id: name.clone(),
                    secret: None,
                },
            });
        }
        let clients = config.parties.clients().iter();
        let operators = clients.filter(|client| client.config.may.contains(&Permission::Operate));
        match Vec::from_iter(operators).as_slice() {
            [only] => Ok(of(only)),
            [] if self.url.is_some() => Err(UsageError::NoClientNamed),
            [] => Err(UsageError::NoOperator),
            several => {
                let names = several.iter().map(|client| client.name.clone());
                Err(UsageError::SeveralOperators(names.collect()))
            }
        }
    }

    fn given_secret(&self) -> Result<Option<Secret>, Mistake> {
        let text = match &self.secret_file {
            Some(path) => {
                Some(text::read(path).map_err(|error| Mistake::new("--secret-file", error))?)
            }
            None => std::env::var(SECRET_VARIABLE)
                .ok()
                .filter(|secret| !secret.is_empty()),
        };
        Ok(text.map(|text| Secret::new(text.trim())))
    }
}

impl<'a> Api<'a> {
    pub fn new(args: &Args, config: &'a Config) -> anyhow::Result<Self> {
        let outbound = config.parties.outbound();
        let base = args
            .url
            .clone()
            .unwrap_or_else(|| config.listeners.ingest.local_url());
        let url = format!("{}/v1/orders", base.trim_end_matches('/'));
        let orders = outbound.configured("--url", &url)?;
        let Operator { id, secret } = args.operator(config)?;
        let Some(secret) = args.given_secret()?.or(secret) else {
            bail!(UsageError::NoSecret(id));
        };
        Ok(Self {
            outbound,
            orders,
            client: id,
            secret,
        })
    }

    pub async fn check(&self, orders: &[Draft]) -> anyhow::Result<Checked> {
        let mut checked = Checked::default();
        let mut start = 0;
        for batch in batches(orders) {
            let answer = self.post(batch, Mode::Check).await?;
            let rejection: Rejection = parse_json(&answer.body).unwrap_or_default();
            if answer.status.is_success() || rejection.problems.is_empty() {
                checked
                    .previews
                    .extend(self.receipts(&answer, batch.len())?);
            }
            for mut order in rejection.problems {
                order.index = start + order.index.min(batch.len() - 1);
                checked.refused.push(order);
            }
            start += batch.len();
        }
        Ok(checked)
    }

    pub async fn send_all(&self, orders: &[Draft], mut mode: Mode) -> Sent {
        let mut receipts: Vec<Receipt> = Vec::new();
        for batch in batches(orders) {
            let answer = self.post(batch, mode).await;
            match answer.and_then(|answer| self.receipts(&answer, batch.len())) {
                Ok(more) => receipts.extend(more),
                Err(error) => {
                    let progress = format!(
                        "{} of {} orders are acknowledged; run it again",
                        receipts.len(),
                        orders.len()
                    );
                    return Sent {
                        receipts,
                        result: Err(error.context(progress)),
                    };
                }
            }
            // A processor that is away must not keep the rest out of the journal.
            if mode == Mode::Wait && receipts.iter().any(|receipt| receipt.outcome.is_none()) {
                mode = Mode::Send;
            }
        }
        Sent {
            receipts,
            result: Ok(()),
        }
    }

    async fn post(&self, orders: &[Draft], mode: Mode) -> anyhow::Result<Answer> {
        let request = self
            .outbound
            .request(Method::POST, &self.orders)?
            .timeout(PATIENCE)
            .query(&[
                ("dry_run", mode == Mode::Check),
                ("wait", mode == Mode::Wait),
            ])
            .basic_auth(&self.client, Some(self.secret.expose()))
            .json(orders);
        let answer = self.outbound.send(request).await;
        answer.context("cannot reach ingest (is it running? --url names another)")
    }

    fn receipts(&self, answer: &Answer, expected: usize) -> anyhow::Result<Vec<Receipt>> {
        if let Ok(receipts) = parse_json::<Vec<Receipt>>(&answer.body)
            && answer.status.is_success()
            && receipts.len() == expected
        {
            return Ok(receipts);
        }
        let rejection: Rejection = parse_json(&answer.body).unwrap_or_default();
        let why = match rejection.error_description.as_str() {
            "" => "this is not the operators' API",
            why => why,
        };
        bail!(
            "ingest answered {} to the client {}: {}",
            answer.status,
            self.client,
            safe(why)
        )
    }
}

/// As many at a time as one request takes.
fn batches(mut orders: &[Draft]) -> impl Iterator<Item = &[Draft]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = orders.iter().take(MAX_ORDERS).take_while(|order| {
            bytes += serde_json::to_vec(order).map_or(0, |json| json.len()) + 1;
            bytes <= MAX_BYTES
        });
        orders.split_off(..fitting.count().max(1))
    })
}
