//! When each sender was last heard. One that was never set up at its own end causes no error at all.

use std::{collections::BTreeMap, time::Duration};

use rescind_journal::{Backwards, Entry, Journal};
use rescind_schemas::{
    Finding, Millis, Outcome, Source, Status, Topic, is_stream_event,
    setup::{Check, roughly},
};
use rescind_trust::{Parties, Permission};
use tokio::time::timeout;

/// What the search has found of one sender.
#[derive(Default)]
struct Heard {
    /// Its latest message that is not only about its stream.
    message: Option<Outcome>,
    verified_at: Option<Millis>,
}

struct Senders {
    heard: BTreeMap<Source, Heard>,
    /// Each earlier name of a sender, with its name today.
    renamed: BTreeMap<Source, Source>,
}

/// A line for each transmitter, and for each client that signals or revokes. It reads `outcomes`
/// backwards until it has heard them all, or for as long as `patience`.
pub(crate) async fn check_senders(
    journal: &Journal,
    parties: &Parties,
    patience: Duration,
    now: Millis,
) -> Vec<Check> {
    let mut senders = Senders::new(parties);
    let searched = timeout(patience, senders.search(journal)).await;
    if let Ok(Err(error)) = searched {
        let warning = Finding::warning(error.to_string(), error.remedy());
        return vec![Check::new("sender", "", "not looked for", [warning])];
    }
    let is_complete = searched.is_ok();
    let heard = senders.heard.iter();
    heard
        .map(|(source, heard)| heard.check(source, is_complete, now))
        .collect()
}

impl Senders {
    fn new(parties: &Parties) -> Self {
        let mut sources = Vec::from_iter(parties.transmitters().map(|sender| sender.source()));
        for client in parties.clients() {
            let may = &client.config.may;
            // An operator's client is quiet for good reasons.
            let is_operators = may.contains(&Permission::Operate);
            if !is_operators
                && (may.contains(&Permission::Signal) || may.contains(&Permission::Revoke))
            {
                sources.push(client.source());
            }
        }
        let mut senders = Self {
            heard: BTreeMap::new(),
            renamed: BTreeMap::new(),
        };
        for source in sources {
            for former in parties
                .sender(&source)
                .into_iter()
                .flat_map(|sender| sender.former_sources())
            {
                senders.renamed.insert(former, source.clone());
            }
            senders.heard.insert(source, Heard::default());
        }
        senders
    }

    async fn search(&mut self, journal: &Journal) -> Result<(), rescind_journal::Error> {
        let mut outcomes = Backwards::new(journal, Topic::Outcomes).await?;
        while !outcomes.is_at_the_start()
            && self.heard.values().any(|heard| heard.message.is_none())
        {
            outcomes.read_stretch(|entry| self.note(entry)).await?;
        }
        Ok(())
    }

    fn note(&mut self, entry: &Entry) {
        let Ok(outcome) = entry.parse::<Outcome>() else {
            return;
        };
        let Some(source) = &outcome.source else {
            return;
        };
        let Some(heard) = self
            .heard
            .get_mut(self.renamed.get(source).unwrap_or(source))
        else {
            return;
        };
        let mut names = outcome.events.iter().map(|event| event.name.as_str());
        let is_about_the_stream = !outcome.events.is_empty() && names.all(is_stream_event);
        if is_about_the_stream {
            heard.verified_at = heard.verified_at.max(Some(outcome.arrived_at));
        } else if heard
            .message
            .as_ref()
            .is_none_or(|known| rank(known) < rank(&outcome))
        {
            heard.message = Some(outcome);
        }
    }
}

/// The later arrival first. Of one message's outcomes, that of a resend, and then one that does not wait.
fn rank(outcome: &Outcome) -> impl Ord + use<> {
    let is_final = outcome.status != Status::Waiting;
    let is_sound = outcome.status != Status::Rejected;
    (outcome.arrived_at, outcome.resent_at, is_final, is_sound)
}

impl Heard {
    /// `is_complete` says that the search was not cut short.
    fn check(&self, source: &Source, is_complete: bool, now: Millis) -> Check {
        let line =
            |summary: String, finding| Check::new("sender", source.to_string(), summary, finding);
        let ago = |time| format!("{} ago", roughly(now.since(time)));
        if let Some(outcome) = &self.message {
            let summary = format!("last heard {}", ago(outcome.arrived_at));
            return line(summary, rejection(outcome));
        }
        if !is_complete {
            let warning = Finding::warning(
                "no event of it is among the latest that could be read in time",
                "if it should have sent one, check that it is set up to send here; `rescind audit` reads further back",
            );
            return line("not heard lately".into(), Some(warning));
        }
        let Some(verified_at) = self.verified_at else {
            let remedy = "check that it is set up to send here, and look for its refused messages in ingest's log";
            let warning = Finding::warning("nothing has ever arrived from it", remedy);
            return line("never heard".into(), Some(warning));
        };
        let warning = Finding::warning(
            "only verification events have ever arrived from it",
            "log a test user out, and if nothing arrives, check which subjects and events it sends",
        );
        line(format!("last verified {}", ago(verified_at)), Some(warning))
    }
}

fn rejection(outcome: &Outcome) -> Option<Finding> {
    if outcome.status != Status::Rejected {
        return None;
    }
    let why = outcome.detail.as_deref().unwrap_or(outcome.cause.name());
    Some(Finding::warning(
        format!("its latest message was rejected: {why}"),
        "if the configuration is at fault, mend it, restart, and run `rescind replay resend --send`",
    ))
}
