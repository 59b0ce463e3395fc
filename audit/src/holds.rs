//! Who is blocked now, by whom and since when.
//!
//! A *hold*, such as a disabled account, refuses tokens until it is lifted, whenever they were issued.

use std::collections::{BTreeMap, HashMap};

use rescind_gate::{Hold, HoldKind};
use rescind_schemas::{
    Anchor, Command, Field, Kind, MessageId, Millis, Outcome, Record, Seconds, Source, Topic, V1,
};
use rescind_trust::Parties;
use serde::Serialize;

use crate::{Error, Happening, History, entry::text};

/// One hold that refuses every token of an identifier.
#[derive(Debug, Serialize)]
pub struct Block {
    /// The version of this format.
    pub v: V1,
    /// Its name in the configuration, or its `iss` if it is there no longer.
    pub issuer: String,
    /// What `id` identifies, such as a user or a device.
    pub kind: Kind,
    /// The identifier, as the message spelled it.
    pub id: String,
    /// Why its tokens are refused.
    pub hold: HoldKind,
    /// The sender that laid the hold.
    #[serde(serialize_with = "text")]
    pub source: Source,
    /// When the event happened.
    #[serde(serialize_with = "text")]
    pub since: Seconds,
    /// What `release --undo` takes.
    pub message: MessageId,
    /// This and the reason are gone once the message's outcome has left the journal.
    pub operator: Option<String>,
    /// Why, in its sender's words.
    pub reason: Option<String>,
}

/// All that was written about one identifier, in any of its spellings.
#[derive(Default)]
struct Identity {
    /// An undo's epoch counts for one spelling, so each has its own record.
    records: BTreeMap<Anchor, Record>,
    origins: BTreeMap<Hold, Origin>,
}

/// The message that laid a hold, and the id as it spelled it.
struct Origin {
    message: MessageId,
    id: String,
}

impl History<'_> {
    /// The holds in force at `now`, the oldest first. Memory grows with the identifiers that were ever held.
    pub async fn blocks(&self, parties: &Parties, now: Millis) -> Result<Vec<Block>, Error> {
        let mut blocks = Vec::new();
        for (anchor, identity) in self.identities_ever_held(parties).await? {
            let records = identity.records.values();
            let fields: Vec<Field> = records.flat_map(Record::fields).cloned().collect();
            for hold in Hold::standing(&fields, now.seconds()) {
                let Some(Origin { message, id }) = identity.origins.get(&hold) else {
                    continue;
                };
                let issuer = parties.issuer(anchor.issuer.as_str());
                blocks.push(Block {
                    v: V1,
                    issuer: issuer
                        .map_or_else(|| anchor.issuer.to_string(), |issuer| issuer.name.clone()),
                    kind: anchor.kind,
                    id: id.clone(),
                    hold: hold.hold,
                    source: hold.source,
                    since: hold.since,
                    message: *message,
                    operator: None,
                    reason: None,
                });
            }
        }
        blocks.sort_by_key(|block| block.since);
        self.add_reasons(&mut blocks).await?;
        Ok(blocks)
    }

    /// Holds, what lifts them and undos never expire, so the topic `holds` has them all.
    async fn identities_ever_held(
        &self,
        parties: &Parties,
    ) -> Result<BTreeMap<Anchor, Identity>, Error> {
        let mut identities = BTreeMap::<Anchor, Identity>::new();
        self.read(&[Topic::Holds], None, |entry| {
            let Ok(command) = entry.parse::<Command>() else {
                return Ok(());
            };
            let holds = command.fields.iter().filter_map(Hold::of);
            for hold in holds.filter(|hold| hold.hold.blocks() && command.undoes.is_none()) {
                let identity = identities
                    .entry(comparable(&command.anchor, parties))
                    .or_default();
                identity.origins.entry(hold).or_insert(Origin {
                    message: command.message,
                    id: command.anchor.id.clone(),
                });
            }
            Ok(())
        })
        .await?;
        // A second pass, since what lifts a hold may lie before it, in another partition.
        self.read(&[Topic::Holds], None, |entry| {
            if let Ok(command) = entry.parse::<Command>()
                && let Some(identity) = identities.get_mut(&comparable(&command.anchor, parties))
            {
                let record = identity.records.entry(command.anchor.clone()).or_default();
                *record = command.record().merge(record);
            }
            Ok(())
        })
        .await?;
        Ok(identities)
    }

    async fn add_reasons(&self, blocks: &mut [Block]) -> Result<(), Error> {
        let mut by_message = HashMap::<MessageId, Vec<&mut Block>>::new();
        for block in blocks {
            by_message.entry(block.message).or_default().push(block);
        }
        if by_message.is_empty() {
            return Ok(());
        }
        self.read(&[Topic::Outcomes], None, |entry| {
            if let Ok(outcome) = entry.parse::<Outcome>()
                && let Some(blocks) = by_message.get_mut(&outcome.message)
                && let Some(event) = outcome.events.into_iter().next()
            {
                let happening = Happening::new(event, outcome.source.as_ref());
                for block in blocks {
                    block.operator.clone_from(&happening.operator);
                    block.reason.clone_from(&happening.reason);
                }
            }
            Ok(())
        })
        .await
    }
}

/// The same for all anchors that a gate takes for one.
fn comparable(anchor: &Anchor, parties: &Parties) -> Anchor {
    match parties.issuer(anchor.issuer.as_str()) {
        Some(issuer) => Anchor::new(
            &issuer.iss,
            anchor.kind,
            &issuer.comparable(anchor.kind, &anchor.id),
        ),
        None => anchor.clone(),
    }
}
