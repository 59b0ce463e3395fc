//! The operators' API: revoke, release and undo.

mod draft;
mod error;
pub mod file;
mod target;
mod wire;

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{
    Json,
    body::Bytes,
    extract::State,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use rescind_journal::{Journal, Positions};
use rescind_schemas::{Body, MessageId, Millis, Outcome, Received, Status, Topic, Via, parse_json};
use rescind_trust::{Client, Form, Permission};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use self::draft::Checked;
pub use self::wire::{Action, BadOrder, Draft, Receipt, Rejection};
use crate::{Ingest, problem::Problem};

const MAX_BATCH: usize = 500;
/// An undo takes up to eight seconds.
const MAX_WAIT: Duration = Duration::from_secs(25);

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Options {
    wait: bool,
    dry_run: bool,
}

/// Revoke, release or undo, as an operator
#[utoipa::path(
    post, path = "/v1/orders", tag = "ingest",
    params(
        ("wait" = Option<bool>, Query, description = "Wait up to 25 s for each order's `outcome`"),
        ("dry_run" = Option<bool>, Query, description = "Check the orders, and store none"),
    ),
    request_body(
        content = Object,
        description = "An order, or an array of up to 500: `action`, `reason`, optionally `operator`; \
            `kind`, `id`, `exact`, `issuer` and `reaction`, or for an undo `message`",
    ),
    responses(
        (status = 200, description = "A dry run found nothing wrong"),
        (status = 202, description = "Each is in the journal, under its `id`, with `warnings` if its identifier is doubtful"),
        (status = 400, description = "None is stored; `problems` names each bad one by its `index`"),
        (status = 401, description = "The client is not authenticated"),
        (status = 403, description = "The client may not `operate`"),
        (status = 503, description = "Send them again after `Retry-After`"),
    ),
)]
pub(crate) async fn order(
    State(ingest): State<Arc<Ingest>>,
    request: Parts,
    body: Bytes,
) -> Response {
    let now = Millis::now().seconds();
    let client = match ingest
        .parties
        .authenticate(&request, &Form::default(), Permission::Operate, now)
        .await
    {
        Ok(client) => client,
        Err(denied) => return denied.into_response(),
    };
    let (options, drafts, is_batch) = match parse(&request, &body) {
        Ok(parsed) => parsed,
        Err(problem) => {
            return ingest
                .counted::<()>(&client.source(), Err(problem))
                .into_response();
        }
    };
    let (mut orders, mut problems) = (Vec::new(), Vec::new());
    for (index, draft) in drafts.into_iter().enumerate() {
        match draft::check(draft, client) {
            Ok(order) => orders.push(order),
            Err(error) => problems.push(BadOrder {
                index,
                description: error.to_string(),
            }),
        }
    }
    if let Some(first) = problems.first() {
        let rejection = Rejection {
            error: "invalid_request".into(),
            error_description: first.description.clone(),
            problems,
        };
        return (StatusCode::BAD_REQUEST, Json(rejection)).into_response();
    }

    let (status, receipts) = if options.dry_run {
        (
            StatusCode::OK,
            orders.into_iter().map(|checked| checked.receipt).collect(),
        )
    } else {
        let accepted = accept(&ingest, client, orders, &options).await;
        match ingest.counted(&client.source(), accepted) {
            Ok(receipts) => (StatusCode::ACCEPTED, receipts),
            Err(problem) => return problem.into_response(),
        }
    };
    let body = if is_batch {
        json!(receipts)
    } else {
        json!(receipts.first())
    };
    (status, Json(body)).into_response()
}

fn parse(request: &Parts, body: &[u8]) -> Result<(Options, Vec<Value>, bool), Problem> {
    let options = serde_urlencoded::from_str(request.uri.query().unwrap_or_default());
    let options = options
        .map_err(|_| Problem::malformed("the query may have only wait=true and dry_run=true"))?;
    match parse_json(body).map_err(|error| Problem::malformed(error.to_string()))? {
        Value::Array(drafts) if (1..=MAX_BATCH).contains(&drafts.len()) => {
            Ok((options, drafts, true))
        }
        Value::Array(_) => Err(Problem::malformed(format!(
            "a batch has 1 to {MAX_BATCH} orders"
        ))),
        draft => Ok((options, vec![draft], false)),
    }
}

async fn accept(
    ingest: &Ingest,
    client: &Client,
    orders: Vec<Checked>,
    options: &Options,
) -> Result<Vec<Receipt>, Problem> {
    // A hold wins a tie, so a release must not share its second with one that came before it.
    if orders
        .iter()
        .any(|checked| checked.receipt.action == Action::Release)
    {
        let now = Millis::now();
        sleep((now.seconds().millis() + Duration::from_millis(1001)).since(now)).await;
    }
    // Being unable to watch the outcomes must not keep an order out.
    let mut watched = None;
    if let Some(journal) = ingest.journal.get().filter(|_| options.wait) {
        let ends = timeout(Duration::from_secs(2), journal.ends(&[Topic::Outcomes])).await;
        watched = ends.ok().and_then(Result::ok).map(|from| (journal, from));
    }

    let now = Millis::now();
    let (mut messages, mut receipts) = (Vec::new(), Vec::new());
    for checked in orders {
        let body = Body::Order(checked.order);
        messages.push(Received {
            refresh_token: checked.is_refresh_token,
            ..Received::new(client.source(), Via::Http, now, body)
        });
        receipts.push(checked.receipt);
    }
    let ids = Vec::from_iter(messages.iter().map(|message| message.id));
    let mut outcomes = ids.iter().map(|id| (*id, None)).collect();
    ingest.append(messages).await?;

    if let Some((journal, from)) = watched
        && let Ok(Err(error)) = timeout(MAX_WAIT, watch(journal, from, &mut outcomes)).await
    {
        tracing::warn!(%error, "cannot read what became of an operator's orders");
    }
    for (receipt, id) in receipts.iter_mut().zip(&ids) {
        let outcome = outcomes[id].as_ref();
        receipt.id = Some(*id);
        receipt.outcome = outcome.map(|outcome| outcome.status);
        receipt.cause = outcome.map(|outcome| outcome.cause);
    }
    Ok(receipts)
}

/// Returns once every one of `outcomes` is final.
async fn watch(
    journal: &Journal,
    from: Positions,
    outcomes: &mut HashMap<MessageId, Option<Outcome>>,
) -> Result<(), rescind_journal::Error> {
    let mut reader = journal.read(from).await?;
    while outcomes.values().any(|outcome| {
        outcome
            .as_ref()
            .is_none_or(|it| it.status == Status::Waiting)
    }) {
        for outcome in reader
            .next()
            .await?
            .entries
            .iter()
            .filter_map(|entry| entry.parse::<Outcome>().ok())
        {
            if let Some(ours) = outcomes.get_mut(&outcome.message) {
                *ours = Some(outcome);
            }
        }
    }
    Ok(())
}
