//! Taking messages back.
//!
//! A blocklist only merges, so nothing can be deleted from it. An undo instead raises an anchor's
//! *epoch*, which voids every field that arrived before, and restates those that still count.
//! [`history`] works out which these are, and has an example.
//!
//! **Invariant: an undo voids its mistake and nothing else.** That holds because:
//!
//! 1. An epoch is used only once it lies `IN_FLIGHT` in the past, and the processor has reached
//!    the end of `received`. So every message that arrived before it has its commands in the log,
//!    where they are found and restated.
//! 2. A message that is processed out of turn counts as arriving at that moment, after any epoch.
//! 3. An undo that is run again finds its own commands, and only repeats them.

mod history;

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use rescind_journal::{Doubt, Edges, Error, Journal, Progress, Scan};
use rescind_schemas::{
    Anchor, Body, Command, Instruction, MessageId, Millis, Received, Record, Seconds, Topic, V1,
};
use rescind_trust::Parties;
use tokio::time::{Instant, sleep};

use self::history::{Act, History};
use crate::{arrival::IN_FLIGHT, facts::MAX_FIELDS};

/// How long the processor is given to catch up, before other waiting messages get their turn.
const PATIENCE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// An operator's order to take back one message, its *mistake*.
pub(crate) struct Undo {
    pub order: Received,
    pub mistake: MessageId,
}

#[derive(Clone)]
pub(crate) enum Undoing {
    Done(Vec<Command>),
    /// A message that the new epoch would void may not be in the log yet.
    NotBefore(Millis),
}

/// An anchor that some mistake has touched.
#[derive(Default)]
struct Touched {
    history: History,
    /// The indexes of the undos that concern it.
    undos: Vec<usize>,
}

/// The undos, by their indexes, that are made under one epoch on one anchor.
struct Rewrite {
    epoch: Seconds,
    indexes: Vec<usize>,
}

impl Undo {
    pub fn of(message: &Received) -> Option<Self> {
        let Body::Order(order) = &message.body else {
            return None;
        };
        let Instruction::Undo { message: mistake } = order.instruction else {
            return None;
        };
        Some(Self {
            order: message.clone(),
            mistake,
        })
    }

    fn act(&self, epoch: Seconds) -> Act {
        Act {
            undo: self.order.id,
            mistake: self.mistake,
            ordered_at: self.order.logged_at(),
            epoch,
        }
    }

    /// The lowest epoch that voids its mistake on one anchor, if there is anything to void.
    fn epoch_on(&self, history: &History) -> Option<Seconds> {
        history.epoch_to_void(self.mistake, self.order.logged_at())
    }

    fn commands(&self, anchor: &Anchor, rewritten: &Record) -> Vec<Command> {
        let mut chunks = Vec::from_iter(rewritten.fields().chunks(MAX_FIELDS));
        if chunks.is_empty() {
            chunks.push(&[]);
        }
        let command = |fields: &[_]| Command {
            v: V1,
            message: self.order.id,
            arrived_at: self.order.logged_at(),
            anchor: anchor.clone(),
            fields: fields.to_vec(),
            epoch: Some(rewritten.epoch()),
            undoes: Some(self.mistake),
        };
        chunks.into_iter().map(command).collect()
    }
}

/// What each of `undos` comes to. The log is read twice, however many there are.
pub(crate) async fn undo_all(
    journal: &Journal,
    parties: &Parties,
    undos: &[Undo],
) -> Result<Vec<Undoing>, Error> {
    let complete_as_of = Millis::now() - IN_FLIGHT;
    if !processor_catches_up(journal).await? {
        return Ok(vec![Undoing::NotBefore(Millis::now()); undos.len()]);
    }
    let anchors = touched_anchors(journal, parties, undos).await?;

    // An undo is made on all its anchors or on none, so those that are early are set aside first.
    let mut undoings = vec![Undoing::Done(Vec::new()); undos.len()];
    for touched in anchors.values() {
        touched.postpone_early(undos, complete_as_of, &mut undoings);
    }

    for (anchor, touched) in &anchors {
        for Rewrite { epoch, indexes } in touched.rewrites(undos, &undoings) {
            let acts = Vec::from_iter(indexes.iter().map(|&index| undos[index].act(epoch)));
            // With the fields that have expired, which a raised lifetime would bring back.
            let rewritten = touched.history.rewritten(epoch, &acts);
            for index in indexes {
                if let Undoing::Done(commands) = &mut undoings[index] {
                    commands.extend(undos[index].commands(anchor, &rewritten));
                }
            }
        }
    }
    Ok(undoings)
}

impl Touched {
    /// Postpones the new undos whose epoch here lies after `complete_as_of`.
    fn postpone_early(&self, undos: &[Undo], complete_as_of: Millis, undoings: &mut [Undoing]) {
        for &index in &self.undos {
            let undo = &undos[index];
            if self.history.epoch_of(undo.order.id).is_none()
                && let Some(epoch) = undo.epoch_on(&self.history)
                && epoch.millis() > complete_as_of
            {
                undoings[index] = Undoing::NotBefore(epoch.millis() + IN_FLIGHT);
            }
        }
    }

    /// The undos that are not postponed, by epoch: first those that are run again, then the new ones.
    fn rewrites(&self, undos: &[Undo], undoings: &[Undoing]) -> Vec<Rewrite> {
        let mut repeats = BTreeMap::<Seconds, Vec<usize>>::new();
        let mut fresh = Vec::new();
        let mut fresh_epoch = None;
        for &index in &self.undos {
            if matches!(undoings[index], Undoing::NotBefore(_)) {
                continue;
            }
            let undo = &undos[index];
            if let Some(epoch) = self.history.epoch_of(undo.order.id) {
                repeats.entry(epoch).or_default().push(index);
            } else if let Some(epoch) = undo.epoch_on(&self.history) {
                fresh.push(index);
                fresh_epoch = fresh_epoch.max(Some(epoch));
            }
        }
        let mut rewrites = Vec::new();
        for (epoch, indexes) in repeats {
            rewrites.push(Rewrite { epoch, indexes });
        }
        // The fresh ones share an epoch, or each would have to wait a second for its own.
        if let Some(epoch) = fresh_epoch {
            rewrites.push(Rewrite {
                epoch,
                indexes: fresh,
            });
        }
        rewrites
    }
}

/// Whether all that `received` has now gets its commands soon.
async fn processor_catches_up(journal: &Journal) -> Result<bool, Error> {
    let received = journal.ends(&[Topic::Received]).await?;
    let lanes = Vec::from_iter(received.keys().copied());
    let deadline = Instant::now() + PATIENCE;
    let mut progress = Progress::read(journal, &lanes).await?;
    while !progress.has_reached(&received) {
        if Instant::now() > deadline {
            return Ok(false);
        }
        sleep(POLL).await;
        progress = Progress::read(journal, &lanes).await?;
    }
    // A bare offset is that of an older processor, since any other would have sealed it by now.
    let seals = progress.seals(&Edges::read(journal).await?);
    Ok(seals
        .values()
        .all(|seal| matches!(seal, Ok(_) | Err(Doubt::Unsealed | Doubt::NoOffset))))
}

/// The anchors of the mistakes, at the issuers that each undo's client speaks for.
async fn touched_anchors(
    journal: &Journal,
    parties: &Parties,
    undos: &[Undo],
) -> Result<BTreeMap<Anchor, Touched>, Error> {
    let mut by_mistake = HashMap::<MessageId, Vec<usize>>::new();
    for (index, undo) in undos.iter().enumerate() {
        by_mistake.entry(undo.mistake).or_default().push(index);
    }
    let mut anchors = BTreeMap::<Anchor, Touched>::new();
    each_command(journal, |command| {
        for &index in by_mistake.get(&command.message).into_iter().flatten() {
            let issuers = parties
                .speaks_for(&undos[index].order.source)
                .unwrap_or_default();
            let may_undo_it = issuers
                .iter()
                .any(|issuer| issuer.names.include_stored(&command.anchor.issuer));
            if may_undo_it {
                let touched = anchors.entry(command.anchor.clone()).or_default();
                touched.undos.push(index);
            }
        }
    })
    .await?;
    if anchors.is_empty() {
        return Ok(anchors);
    }
    for touched in anchors.values_mut() {
        touched.undos.sort_unstable();
        touched.undos.dedup();
    }
    each_command(journal, |command| {
        if let Some(touched) = anchors.get_mut(&command.anchor) {
            touched.history.add(command);
        }
    })
    .await?;
    Ok(anchors)
}

async fn each_command(journal: &Journal, mut each: impl FnMut(Command)) -> Result<(), Error> {
    let mut scan = Scan::topics(journal, &Topic::PROJECTED, None).await?;
    while let Some(entries) = scan.next().await? {
        for entry in &entries {
            if let Ok(command) = entry.parse() {
                each(command);
            }
            tokio::task::coop::consume_budget().await;
        }
    }
    Ok(())
}
