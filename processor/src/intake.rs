//! One entry of `received`, from its bytes to all that is written for it.
//!
//! A message that cannot have its full effect yet is *parked*: copied to `waiting`, for the retrier.

use rescind_journal::{Draft, Entry, Error, Journal, Placement, Scan, Unreadable, WAITING};
use rescind_schemas::{
    Body, Cause, Digest, Issuer, Millis, Outcome, Parking, Received, Status, Topic, V1,
};
use serde_json::{Value, json};

use crate::{
    arrival::Arrival, bearers::UsedBearers, context::Context, processing::process_in_scope,
};

/// Takes entries in the order of their partitions.
pub(crate) struct Intake {
    context: Context,
    /// Read back from the journal when the first bearer comes.
    bearers: Option<UsedBearers>,
}

/// Whether an entry is processed in its turn, or found by reconciliation.
#[derive(Clone, Copy)]
pub(crate) enum Turn {
    OnTime,
    Late(Millis),
}

impl Intake {
    pub fn new(context: Context) -> Self {
        Self {
            context,
            bearers: None,
        }
    }

    /// Adds the entry's commands and its outcome to `drafts`, and parks it if it has to wait.
    pub async fn take(
        &mut self,
        entry: &Entry,
        turn: Turn,
        drafts: &mut Vec<Draft>,
    ) -> Result<(), Error> {
        let message = entry.parse::<Received>();
        let has_bearer = message
            .as_ref()
            .is_ok_and(|message| matches!(message.body, Body::GlobalRevocation { .. }));
        if has_bearer && self.bearers.is_none() {
            self.bearers = Some(bearers_before(&self.context.journal, entry).await?);
        }
        let span = tracing::info_span!("process");
        entry.adopt(&span);
        span.in_scope(|| match message {
            Ok(message) => self.take_message(message, entry.time, turn, drafts),
            Err(why) => self.take_unreadable(entry, why, drafts),
        });
        Ok(())
    }

    /// For an entry that has its outcome, between two that are taken: its bearer is spent.
    pub fn pass(&mut self, entry: &Entry) {
        if let Some(bearers) = &mut self.bearers {
            note_bearer(bearers, entry);
        }
    }

    fn take_message(
        &mut self,
        message: Received,
        appended: Millis,
        turn: Turn,
        drafts: &mut Vec<Draft>,
    ) {
        let arrival = match turn {
            Turn::OnTime => Arrival::by_the_journals_clock(&message, appended, Millis::now()),
            Turn::Late(now) => Arrival::late(now),
        };
        let mut no_bearers = UsedBearers::default();
        let bearers = self.bearers.as_mut().unwrap_or(&mut no_bearers);
        let outcome = process_in_scope(&message, arrival, &self.context.parties, bearers);
        if outcome.status == Status::Waiting {
            drafts.push(Draft::waiting(&Parking::Parked {
                v: V1,
                issuers: self.issuers_waiting_for(&message, outcome.cause),
                message: message.into(),
            }));
        }
        self.context.output.drafts(outcome, drafts);
    }

    fn take_unreadable(&self, entry: &Entry, why: Unreadable, drafts: &mut Vec<Draft>) {
        let id = Digest::of(&[&entry.value]);
        let mut outcome =
            Outcome::anonymous(id, entry.time, Cause::Unreadable, Some(why.to_string()));
        if entry.is_of_a_later_release()
            && let Ok(message) = serde_json::from_slice::<Value>(&entry.value)
        {
            // Parked as it is, for the release that can read it.
            outcome.status = Status::Waiting;
            let parked =
                json!({"parked": {"v": V1, "issuers": self.all_issuers(), "message": message}});
            drafts.push(Draft::new(
                Topic::Waiting,
                Placement::Partition(WAITING.partition),
                &parked,
            ));
        }
        self.context.output.drafts(outcome, drafts);
    }

    /// Those whose blocklist is incomplete without the message.
    fn issuers_waiting_for(&self, message: &Received, cause: Cause) -> Vec<Issuer> {
        let sender = self.context.parties.sender(&message.source);
        let mut issuers = Vec::new();
        match (sender, &message.scope) {
            // It has had its effect at the others.
            (Some(sender), Some(scope)) if cause == Cause::UnknownSource => {
                return sender.lacks(scope);
            }
            (None, None) => return self.all_issuers(),
            _ => {}
        }
        let our_scope = sender.map(|sender| &sender.scope);
        let scopes = our_scope.into_iter().chain(&message.scope);
        for issuer in scopes.flat_map(|scope| &scope.issuers) {
            if !issuers.contains(&issuer.iss) {
                issuers.push(issuer.iss.clone());
            }
        }
        issuers
    }

    fn all_issuers(&self) -> Vec<Issuer> {
        let issuers = self.context.parties.issuers().iter();
        issuers.map(|issuer| issuer.iss.clone()).collect()
    }
}

async fn bearers_before(journal: &Journal, entry: &Entry) -> Result<UsedBearers, Error> {
    let from = journal
        .positions_at(&[Topic::Received], entry.time - UsedBearers::WINDOW)
        .await?;
    let mut scan = Scan::between(journal, from, [(entry.lane, entry.offset)].into()).await?;
    let mut bearers = UsedBearers::default();
    while let Some(entries) = scan.next().await? {
        for earlier in &entries {
            note_bearer(&mut bearers, earlier);
        }
    }
    Ok(bearers)
}

fn note_bearer(bearers: &mut UsedBearers, entry: &Entry) {
    // Spares the parsing of most entries.
    let is_likely =
        str::from_utf8(&entry.value).is_ok_and(|text| text.contains("global_revocation"));
    if is_likely && let Ok(message) = entry.parse() {
        bearers.admit(&message);
    }
}
