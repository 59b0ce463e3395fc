//! What a running processor knows of the journal, and puts into its seals.
//!
//! A *seal* is committed with each offset. It has the *extent* of the topics that the processor
//! writes, which is where they start and end, so that a reader can tell if they have shrunk since.
//!
//! **Invariant: a seal never comes to fit a journal that has lost something.** Topics that were cut
//! short grow again, and a new seal would hide the loss. So before the extent grows, the journal is
//! compared with the old one: at every append, and by a *look* at its edges once a second.

use std::{collections::BTreeMap, time::Duration};

use rescind_journal::{
    Appended, Batch, Doubt, Edges, Error, Extent, Journal, Positions, RETRIER_GROUP, Seal, Shrunk,
    Standing, WAITING,
};
use rescind_schemas::{Key, Lifetimes, Millis, Topic, V1};
use rescind_trust::Parties;
use tokio::time::Instant;

use crate::resumption::{Occasion, Resumption};

/// A processor that has not looked for so long, as after a freeze, does so before it works.
const MAX_BLIND: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Sealer {
    /// How far each lane is processed.
    next: Positions,
    /// What is committed in its place while the standing is not sound.
    held_at: Positions,
    /// The latest append time of any entry below `next`.
    latest: Millis,
    /// Where the lanes are known to start and end.
    edges: Edges,
    /// All below this offset of `waiting` is settled.
    waiting_open: i64,
    /// When lost commands were last written again, which tells projectors to read again.
    refilled_at: Millis,
    /// What the commands so far outlast, and what this configuration needs them to.
    lifetimes: BTreeMap<Key, Lifetimes>,
    own_lifetimes: BTreeMap<Key, Lifetimes>,
    looked_at: Instant,
    /// Whether the processor vouches for its offsets.
    pub standing: Standing,
    shrunk: Shrunk,
}

/// What a look has found in a journal that has lost nothing.
pub(crate) struct Look {
    began: Instant,
    edges: Edges,
    waiting_open: i64,
}

impl Sealer {
    pub async fn new(
        journal: &Journal,
        parties: &Parties,
        resumption: &Resumption,
    ) -> Result<Self, Error> {
        let mut unsealed_last = Positions::new();
        for (lane, next) in &resumption.from {
            if *next > 0 && !resumption.seals.contains_key(lane) {
                unsealed_last.insert(*lane, next - 1);
            }
        }
        let last_entries = journal.entries_at(unsealed_last).await?;
        let seals = resumption.seals.values();
        let entry_times = last_entries.iter().map(|entry| entry.time);
        let latest = entry_times
            .chain(seals.clone().map(|seal| seal.latest))
            .max();

        let own_lifetimes = lifetimes_of(parties);
        let mut lifetimes = own_lifetimes.clone();
        // Only what every lane's seal promises.
        for seal in seals.clone() {
            lifetimes.retain(|issuer, _| seal.lifetimes.contains_key(issuer));
            for (issuer, ours) in &mut lifetimes {
                ours.token = ours.token.min(seal.lifetimes[issuer].token);
                ours.session = ours.session.min(seal.lifetimes[issuer].session);
            }
        }
        if resumption.occasion.is_some() {
            lifetimes.clear();
        }
        let waiting_start = resumption.edges.starts.get(&WAITING).copied();
        let waiting_open = seals.clone().map(|seal| seal.extent.waiting_open).max();
        Ok(Self {
            next: resumption.from.clone(),
            held_at: resumption.held_at.clone(),
            latest: latest.unwrap_or_default(),
            edges: resumption.edges.clone(),
            waiting_open: waiting_open.or(waiting_start).unwrap_or(0),
            refilled_at: seals.map(|seal| seal.refilled_at).max().unwrap_or_default(),
            lifetimes,
            own_lifetimes,
            looked_at: Instant::now(),
            shrunk: resumption.shrunk,
            standing: match resumption.occasion {
                Some(Occasion::Upgrade) => Standing::Upgrading,
                Some(_) => Standing::Reconciling,
                None => Standing::Sound,
            },
        })
    }

    /// Whether earlier commands may expire before tokens that this configuration admits.
    pub fn has_longer_lifetimes(&self) -> bool {
        self.lifetimes != self.own_lifetimes
    }

    /// The offsets to commit.
    pub fn progress(&self) -> Positions {
        match self.standing {
            Standing::Sound | Standing::Upgrading => self.next.clone(),
            Standing::Reconciling | Standing::Stuck(_) => self.held_at.clone(),
        }
    }

    pub fn seal(&self, next: i64) -> Seal {
        Seal {
            v: V1,
            journal: self.edges.journal,
            next,
            latest: self.latest,
            extent: Extent::of(&self.edges, self.waiting_open),
            refilled_at: self.refilled_at,
            lifetimes: self.lifetimes.clone(),
            standing: self.standing.clone(),
            shrunk: self.shrunk,
        }
    }

    /// Counts a batch as processed, unless what was written for it landed on offsets that were taken.
    pub fn advance(&mut self, batch: &Batch, appended: &Appended) -> Result<(), Doubt> {
        for (lane, offsets) in appended {
            if !Edges::WRITTEN.contains(&lane.topic) {
                continue;
            }
            let end = self.edges.ends.entry(*lane).or_default();
            if offsets.start < *end {
                return Err(Doubt::Shrunk(lane.topic));
            }
            *end = offsets.end;
        }
        for entry in &batch.entries {
            self.latest = self.latest.max(entry.time);
        }
        self.next.extend(&batch.reached);
        Ok(())
    }

    /// `latest` is the latest append time that it met in `received`.
    pub fn reconciled(&mut self, latest: Millis, refilled_at: Option<Millis>) {
        self.standing = Standing::Sound;
        self.shrunk = Shrunk::default();
        self.latest = self.latest.max(latest);
        self.lifetimes = self.own_lifetimes.clone();
        self.refilled_at = refilled_at.unwrap_or(self.refilled_at);
    }

    pub fn is_blind(&self) -> bool {
        self.looked_at.elapsed() > MAX_BLIND
    }

    /// Compares the journal with what is known of it. It may run on a copy, beside the processor.
    pub async fn look(&self, journal: &Journal) -> Result<Result<Look, Doubt>, Error> {
        let began = Instant::now();
        // Before the edges: after a loss, the retrier starts anew and commits past it.
        let retried = journal.committed(RETRIER_GROUP, &[WAITING]).await?;
        let edges = Edges::read(journal).await?;
        if let Err(doubt) = self.compare(&edges) {
            return Ok(Err(doubt));
        }
        if !journal.has_same_messages(&self.next, self.latest).await? {
            return Ok(Err(Doubt::Shrunk(Topic::Received)));
        }
        let waiting = |positions: &Positions| positions.get(&WAITING).copied().unwrap_or(0);
        let waiting_open = waiting(&retried)
            .min(waiting(&edges.ends))
            .max(waiting(&edges.starts));
        Ok(Ok(Look {
            began,
            edges,
            waiting_open,
        }))
    }

    /// Takes over what a look has seen.
    pub fn heed(&mut self, look: Look) {
        for (lane, seen) in look.edges.ends {
            let end = self.edges.ends.entry(lane).or_default();
            *end = seen.max(*end);
        }
        self.waiting_open = look.waiting_open;
        self.looked_at = self.looked_at.max(look.began);
    }

    fn compare(&self, edges: &Edges) -> Result<(), Doubt> {
        if edges.journal != self.edges.journal {
            return Err(Doubt::OtherJournal);
        }
        // Lane by lane too, since growth in one partition would hide a loss in another from the sum.
        for (lane, known_end) in &self.edges.ends {
            if edges.ends.get(lane).unwrap_or(&0) < known_end {
                return Err(Doubt::Shrunk(lane.topic));
            }
        }
        Extent::of(&self.edges, self.waiting_open).check(edges)
    }
}

/// Of more issuers than a seal has room for, those with the shortest tokens: the likeliest to be raised.
fn lifetimes_of(parties: &Parties) -> BTreeMap<Key, Lifetimes> {
    let mut issuers = parties.issuers().to_vec();
    issuers.sort_by_key(|issuer| issuer.lifetimes().token);
    issuers.truncate(Seal::MAX_ISSUERS);
    let entries = issuers
        .iter()
        .map(|issuer| (issuer.iss.own_key(), issuer.lifetimes()));
    entries.collect()
}
