//! An operator gives up on what the journal has lost, and on what no processor can take.

use rescind_journal::{Draft, Error, Positions, Scan, WAITING, WaitingRoom};
use rescind_schemas::{Millis, Parking, Status, V1};
use serde::Serialize;

use crate::{
    arrival::Arrival, bearers::UsedBearers, context::Context, processing::process_arrived,
    retrier::is_honoured,
};

/// What was given up on.
#[derive(Debug, Default, Serialize)]
pub struct Accepted {
    /// Each in words.
    pub losses: Vec<String>,
    /// Those that waited for a sender or an issuer which this configuration lacks too. They have
    /// had what effect it can give them.
    pub messages: u64,
    /// How many entries of `waiting` this release cannot read. They have had no effect.
    pub entries_of_a_later_release: u64,
    /// The journals whose blocklists may be taken over.
    pub journals: Vec<String>,
}

/// Beside the losses that are recorded, it accepts `found_losses`, which a reconciliation has just
/// found. `journals` are the other journals that blocklists were built from.
pub async fn accept_losses(
    context: &Context,
    found_losses: &[String],
    journals: Vec<String>,
) -> Result<Accepted, Error> {
    let Context {
        journal, parties, ..
    } = context;
    let backlog = WaitingRoom::read(journal).await?.backlog;
    let mut stranded = backlog.parked().clone();
    stranded.retain(|_, parked| !is_honoured(parked, parties));

    let mut from = Positions::new();
    let mut ends = Positions::new();
    if let Some(first) = stranded.keys().next()
        && let Some(last) = stranded.keys().next_back()
    {
        from.insert(WAITING, *first);
        ends.insert(WAITING, last + 1);
    }
    let mut scan = Scan::between(journal, from, ends).await?;
    while let Some(entries) = scan.next().await? {
        let mut results = Vec::new();
        let mut settled = Vec::new();
        for entry in &entries {
            if !stranded.contains_key(&entry.offset) {
                continue;
            }
            let Ok(Parking::Parked { mut message, .. }) = entry.parse() else {
                continue;
            };
            let arrival = Arrival::late(Millis::now());
            let outcome = process_arrived(&message, arrival, parties, &mut UsedBearers::default());
            if outcome.status == Status::Waiting {
                // It has another reason to wait, and goes on doing so in today's scope.
                message.scope = None;
                let issuers = parties.speaks_for(&message.source).unwrap_or_default();
                let issuers = issuers.iter().map(|issuer| issuer.iss.clone()).collect();
                results.push(Draft::waiting(&Parking::Parked {
                    v: V1,
                    issuers,
                    message,
                }));
            }
            context.output.drafts(outcome, &mut results);
            settled.push(Draft::settled(entry.offset));
        }
        journal.append(results).await?;
        journal.append(settled).await?;
    }

    let accepted = Accepted {
        losses: backlog
            .losses()
            .values()
            .chain(found_losses)
            .cloned()
            .collect(),
        messages: stranded.len() as u64,
        entries_of_a_later_release: backlog.of_a_later_release().len() as u64,
        journals,
    };
    let given_up = backlog.losses().keys().chain(backlog.of_a_later_release());
    let mut drafts = Vec::from_iter(given_up.map(|offset| Draft::settled(*offset)));
    if !drafts.is_empty() || !accepted.losses.is_empty() || !accepted.journals.is_empty() {
        drafts.push(Draft::waiting(&Parking::Accepted {
            v: V1,
            at: Millis::now(),
            journals: accepted.journals.clone(),
        }));
        journal.append(drafts).await?;
    }
    Ok(accepted)
}
