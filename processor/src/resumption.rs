//! Where a processor goes on in the lanes that it is given, and what it has to reconcile first.
//!
//! A *seal* is committed with each offset, and describes the journal in which all below that offset
//! was processed. It *fits* while the journal has lost nothing since. An offset without one is *bare*.
//!
//! | It finds | It goes on at | And reconciles |
//! |---|---|---|
//! | Seals that fit | Their offsets | Only if lifetimes have been raised, in the background |
//! | No offset, in a new journal or partition | The start | Nothing |
//! | The bare offsets of a release without seals | Those offsets | In the background, after a short wait |
//! | Anything else | The end | All before the end, and it vouches for nothing until then |

use std::collections::BTreeMap;

use rescind_journal::{
    Doubt, Draft, Edges, Error, Failure, Journal, OlderProcessors, PROCESSOR_GROUP, Positions,
    Progress, Scan, Seal, Shrunk, WaitingRoom, report_lost,
};
use rescind_schemas::{LEEWAY, Lane, Millis, Outcome, Parking, Received, Topic, V1};

/// Why a processor does not simply go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    Doubt(Doubt),
    Upgrade,
    LongerLifetimes,
}

pub(crate) struct Resumption {
    /// Where to read on. Reconciliation answers for what lies before.
    pub from: Positions,
    /// What to commit until it has: an offset that skips nothing more than the one that was found.
    pub held_at: Positions,
    /// The seals that fit.
    pub seals: BTreeMap<Lane, Seal>,
    pub edges: Edges,
    pub occasion: Option<Occasion>,
    pub shrunk: Shrunk,
}

impl Resumption {
    /// `suspicion` is what the processor has noticed while it ran, which the seals may not show.
    pub async fn find(
        journal: &Journal,
        lanes: &[Lane],
        suspicion: Option<Doubt>,
    ) -> Result<Self, Failure> {
        if WaitingRoom::read(journal).await?.backlog.is_importing() {
            return Err("an import has not finished: run `rescind import` again".into());
        }
        let found = Found::read(journal).await?;
        let mut resumption = Self {
            from: Positions::new(),
            held_at: Positions::new(),
            seals: BTreeMap::new(),
            edges: found.edges.clone(),
            occasion: None,
            shrunk: Shrunk {
                commands: suspicion == Some(Doubt::Shrunk(Topic::Commands)),
                holds: suspicion == Some(Doubt::Shrunk(Topic::Holds)),
            },
        };
        for &lane in lanes {
            let start = found.start(lane);
            let end = found.end(lane);
            let committed = found.progress.next(lane);
            let held_at = if committed > end {
                start
            } else {
                committed.max(start)
            };
            let occasion = match &suspicion {
                Some(doubt) => Some(Occasion::Doubt(doubt.clone())),
                None => found.judge(journal, lane).await?,
            };
            let is_believed = !matches!(occasion, Some(Occasion::Doubt(_)));
            if let Some(seal) = found.own_seal(lane) {
                resumption.shrunk.add(seal.shrunk);
                resumption.shrunk.add(seal.extent.shrunk(&found.edges));
            }
            // Otherwise the offset is not how far a processor had come.
            let is_real = is_believed
                || found
                    .own_seal(lane)
                    .is_some_and(|seal| seal.standing.is_sound());
            let overtaken = if is_real { start - committed } else { 0 };
            report_lost(PROCESSOR_GROUP, lane, overtaken);
            if overtaken > 0 {
                record_loss(journal, lane, overtaken).await?;
            }
            if occasion.is_none()
                && let Some(Ok(seal)) = found.seals.get(&lane)
            {
                resumption.seals.insert(lane, seal.clone());
            }
            let from = if is_believed { held_at } else { end };
            resumption.from.insert(lane, from);
            resumption.held_at.insert(lane, held_at);
            // A doubt about any lane outweighs an upgrade in another.
            if !is_believed || resumption.occasion.is_none() {
                resumption.occasion = occasion;
            }
        }
        Ok(resumption)
    }
}

/// The whole group's progress, since one lane is judged by its siblings.
struct Found {
    progress: Progress,
    seals: BTreeMap<Lane, Result<Seal, Doubt>>,
    edges: Edges,
    ends: Positions,
    has_older_processors: bool,
    has_outcomes: bool,
}

impl Found {
    async fn read(journal: &Journal) -> Result<Self, Error> {
        let lanes = Vec::from_iter(journal.ends(&[Topic::Received]).await?.into_keys());
        let progress = Progress::read(journal, &lanes).await?;
        let edges = Edges::read(journal).await?;
        let seals = progress.seals(&edges);
        let has_older_processors = seals.values().any(|seal| *seal == Err(Doubt::Unsealed))
            && OlderProcessors::default()
                .are_around(journal, Millis::now())
                .await?;
        let outcomes = journal.ends(&[Topic::Outcomes]).await?;
        Ok(Self {
            ends: journal.ends(&[Topic::Received]).await?,
            has_outcomes: outcomes.values().any(|end| *end > 0),
            progress,
            seals,
            edges,
            has_older_processors,
        })
    }

    fn start(&self, lane: Lane) -> i64 {
        self.edges.starts.get(&lane).copied().unwrap_or(0)
    }

    fn end(&self, lane: Lane) -> i64 {
        self.ends.get(&lane).copied().unwrap_or(0)
    }

    /// One that a processor of this journal committed, whatever has happened since.
    fn own_seal(&self, lane: Lane) -> Option<Seal> {
        let seal = Seal::of(self.progress.commits.get(&lane)).ok()?;
        (seal.journal == self.edges.journal).then_some(seal)
    }

    /// `None` if the lane can simply go on.
    async fn judge(&self, journal: &Journal, lane: Lane) -> Result<Option<Occasion>, Error> {
        let doubt = match self.seals.get(&lane).unwrap_or(&Err(Doubt::NoOffset)) {
            Ok(seal) => {
                let sealed_at = Positions::from([(lane, seal.next)]);
                if journal.has_same_messages(&sealed_at, seal.latest).await? {
                    return Ok(None);
                }
                Doubt::Shrunk(Topic::Received)
            }
            Err(Doubt::Unsealed) if self.is_an_older_processors(journal, lane).await? => {
                return Ok(Some(Occasion::Upgrade));
            }
            Err(Doubt::Upgrading) => return Ok(Some(Occasion::Upgrade)),
            Err(Doubt::NoOffset) if self.is_new(journal, lane).await? => return Ok(None),
            Err(doubt) => doubt.clone(),
        };
        Ok(Some(Occasion::Doubt(doubt)))
    }

    /// For a bare offset. Even in an upgrade, one that would repeat all of history is not believed.
    async fn is_an_older_processors(&self, journal: &Journal, lane: Lane) -> Result<bool, Error> {
        let next = self.progress.next(lane);
        if !self.has_older_processors || next > self.end(lane) {
            return Ok(false);
        }
        Ok(next != self.start(lane) || !has_outcome(journal, lane, next).await?)
    }

    /// For a lane without an offset: whether nothing in it has been processed yet.
    async fn is_new(&self, journal: &Journal, lane: Lane) -> Result<bool, Error> {
        if !self.has_outcomes {
            return Ok(true);
        }
        let has_believed_sibling = self.seals.values().any(|seal| match seal {
            Ok(_) | Err(Doubt::Upgrading) => true,
            Err(doubt) => *doubt == Doubt::Unsealed && self.has_older_processors,
        });
        if !has_believed_sibling || self.start(lane) > 0 {
            return Ok(false);
        }
        // The sibling may have lost its offset too, and been reconciled a moment ago.
        Ok(!has_outcome(journal, lane, 0).await?)
    }
}

/// Whether the message at an offset is known to be processed. Without the right to look, it is not.
async fn has_outcome(journal: &Journal, lane: Lane, offset: i64) -> Result<bool, Error> {
    match look_for_outcome(journal, lane, offset).await {
        Err(Error::Denied(_)) => Ok(false),
        found => found,
    }
}

async fn look_for_outcome(journal: &Journal, lane: Lane, offset: i64) -> Result<bool, Error> {
    let Some(first) = journal.entries_at([(lane, offset)].into()).await?.pop() else {
        return Ok(false);
    };
    let Ok(message) = first.parse::<Received>() else {
        return Ok(true);
    };
    // By the message's own time, since a mirror dates its entries anew.
    let since = first.time.min(message.logged_at()) - LEEWAY;
    let mut outcomes = Scan::topics(journal, &[Topic::Outcomes], Some(since)).await?;
    while let Some(entries) = outcomes.next().await? {
        for entry in &entries {
            if let Ok(outcome) = entry.parse::<Outcome>()
                && outcome.message == message.id
                && outcome.logged_at() == message.logged_at()
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Durable before the offset moves past them, or nothing would tell of the loss.
async fn record_loss(journal: &Journal, lane: Lane, messages: i64) -> Result<(), Error> {
    let what = format!(
        "retention took acknowledged messages from partition {} of `received` before they were processed ({messages})",
        lane.partition
    );
    let loss = Parking::Loss {
        v: V1,
        found_at: Millis::now(),
        what,
    };
    journal.append(vec![Draft::waiting(&loss)]).await.map(drop)
}
