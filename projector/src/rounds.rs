//! Finds out, again and again, which commands make a blocklist complete as of a moment ago.
//!
//! A projector cannot tell that from its own lanes: an acknowledged message may still lie in
//! `received`, with no command yet. So a *round* notes the time and the end of `received`, waits
//! until the processor has passed that end, and only then notes the ends of `commands` and `holds`.
//!
//! **Invariant: a message that was acknowledged before a round's time has its commands below the
//! round's ends, or is counted as waiting.** It holds because the processor commits an offset only
//! after it has written the commands. Anyone can set an offset, though, so one is believed only with
//! a *seal* that fits: the processor's description of the journal in which it committed. An offset
//! without one is *bare*. Where an offset is not believed, a problem is reported in place of a round.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rescind_journal::{
    Doubt, Edges, Error, Journal, OlderProcessors, Positions, Progress, Seal, WAITING, WaitingRoom,
};
use rescind_schemas::{Backlog, Key, Millis, Topic, Waiting};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

/// How often the checks are made that only an accident can fail.
const THOROUGH: Duration = Duration::from_secs(1);
/// How long a processor of this release is given to object, before bare offsets are taken for
/// those of an older one. A copy of a journal that has lost its headers looks the same.
const TIME_TO_OBJECT: Duration = Duration::from_secs(5);
/// After so long, a waiting message is named as a problem.
const OVERDUE: Duration = Duration::from_secs(15);

/// Whatever was acknowledged before `as_of` has its commands below `ends`, or is `waiting`.
#[derive(Clone, Debug)]
pub(crate) struct Round {
    pub as_of: Millis,
    pub ends: Positions,
    pub waiting: Waiting,
    /// About a message that has waited for long.
    pub problem: Option<String>,
    /// When `commands` or `holds` was last refilled, at offsets that may have been read before.
    pub refilled_at: Millis,
    /// For each issuer, the longest token that those commands outlast.
    pub token_lifetimes: BTreeMap<Key, u32>,
    /// The other journals whose blocklists an operator has given up.
    pub accepted_journals: BTreeSet<String>,
}

/// Each problem is in words, with its remedy.
#[derive(Clone, Debug)]
pub(crate) enum Report {
    /// The processor has not been seen caught up yet.
    Nothing,
    Round(Arc<Round>),
    /// What was complete stays so, but it gets no newer.
    Stalled(Arc<str>),
    /// A revocation may be lost, so nothing is complete.
    Blocked(Arc<str>),
}

pub(crate) type Reports = watch::Receiver<Report>;

pub(crate) struct Rounds<'a> {
    journal: &'a Journal,
    /// What is open in `waiting`.
    room: WaitingRoom,
    older_processors: OlderProcessors,
    /// Since when bare offsets have been those of an older processor, as far as can be told.
    unsealed_since: Option<Instant>,
    /// The last refill of the journal before `room` was begun.
    refilled_at: Millis,
    last: Option<Last>,
}

/// What the last round saw.
struct Last {
    received: Positions,
    round: Arc<Round>,
    edges: Edges,
    /// When the checks were last made that only an accident can fail.
    thorough_at: Instant,
}

impl<'a> Rounds<'a> {
    pub fn new(journal: &'a Journal) -> Self {
        Self {
            journal,
            room: WaitingRoom::default(),
            older_processors: OlderProcessors::default(),
            unsealed_since: None,
            refilled_at: Millis(0),
            last: None,
        }
    }

    /// One every `pace`, and at once on `nudge`. While the processor is behind, there is none.
    pub async fn publish(mut self, reports: watch::Sender<Report>, pace: Duration, nudge: &Notify) {
        let mut failing = false;
        let mut stalled_pause = pace / 16;
        loop {
            let mut pause = pace;
            match self.next().await {
                Ok(Some(report)) => {
                    // At a start, the processor is usually about to seal its offsets.
                    if matches!(report, Report::Stalled(_)) {
                        stalled_pause = pace.min(stalled_pause * 2);
                        pause = stalled_pause;
                    }
                    reports.send_replace(report);
                    failing = false;
                }
                Ok(None) => continue,
                Err(error) => {
                    if !failing {
                        tracing::warn!(%error, "cannot tell how complete the blocklist is");
                    }
                    failing = true;
                    self.last = None;
                }
            }
            let _ = timeout(pause, nudge.notified()).await;
        }
    }

    /// `None` if it has to begin again.
    async fn next(&mut self) -> Result<Option<Report>, Error> {
        let as_of = Millis::now();
        let received = self.journal.ends(&[Topic::Received]).await?;
        let recent = self
            .last
            .take()
            .filter(|last| last.thorough_at.elapsed() < THOROUGH);
        // Nothing has arrived and nothing waits, so the last round's ends hold for now as well.
        if let Some(last) = &recent
            && last.received == received
            && last.round.waiting.is_empty()
        {
            let round = Round {
                as_of,
                ..Round::clone(&last.round)
            };
            self.last = recent;
            return Ok(Some(Report::Round(round.into())));
        }

        let lanes = Vec::from_iter(received.keys().copied());
        let mut pause = Duration::from_millis(2);
        let mut next_check = Instant::now() + THOROUGH;
        let mut progress = Progress::read(self.journal, &lanes).await?;
        while !progress.has_reached(&received) {
            if Instant::now() > next_check {
                // A processor that reconciles holds its offsets back, and may have more to say.
                if let Err(report) = self.examine(&progress, &received, None).await? {
                    return Ok(Some(report));
                }
                if has_shrunk(&received, &self.journal.ends(&[Topic::Received]).await?) {
                    return Ok(None);
                }
                next_check = Instant::now() + THOROUGH;
            }
            sleep(pause).await;
            pause = (pause * 3 / 2).min(Duration::from_millis(200));
            progress = Progress::read(self.journal, &lanes).await?;
        }

        let recent = recent.filter(|last| {
            last.thorough_at.elapsed() < THOROUGH && !has_shrunk(&last.received, &received)
        });
        let thorough_at = recent
            .as_ref()
            .map_or_else(Instant::now, |last| last.thorough_at);
        let known_edges = recent.map(|last| last.edges);
        let Examined { seals, edges } =
            match self.examine(&progress, &received, known_edges).await? {
                Ok(examined) => examined,
                Err(report) => return Ok(Some(report)),
            };
        let refilled_at = seals
            .iter()
            .map(|seal| seal.refilled_at)
            .max()
            .unwrap_or_default();
        if refilled_at > self.refilled_at {
            // `waiting` may be among what was refilled, between two of our looks.
            self.refilled_at = refilled_at;
            self.room = WaitingRoom::default();
            return Ok(None);
        }
        let mut ends = edges.ends.clone();
        ends.retain(|lane, _| Topic::PROJECTED.contains(&lane.topic));
        let backlog = &self.room.backlog;
        let round = Arc::new(Round {
            as_of,
            ends,
            waiting: backlog.waiting(),
            problem: overdue(backlog, as_of),
            refilled_at,
            token_lifetimes: shortest_token_lifetimes(&seals),
            accepted_journals: backlog.accepted_journals().clone(),
        });
        self.last = Some(Last {
            received,
            round: round.clone(),
            edges,
            thorough_at,
        });
        Ok(Some(Report::Round(round)))
    }

    /// Whether the processor's offsets are to be believed, and nothing in `waiting` speaks against
    /// a round. With `known_edges`, only the ends are read anew.
    async fn examine(
        &mut self,
        progress: &Progress,
        received: &Positions,
        known_edges: Option<Edges>,
    ) -> Result<Result<Examined, Report>, Error> {
        // In this order: a message is settled only after its commands are written.
        self.room.catch_up(self.journal).await?;
        let is_thorough = known_edges.is_none();
        let edges = match known_edges {
            None => Edges::read(self.journal).await?,
            Some(mut edges) => {
                edges.ends = self.journal.ends(&Topic::PROJECTED).await?;
                edges.ends.insert(WAITING, self.room.folded_to());
                edges
            }
        };
        let has_lost_an_open_entry = self
            .room
            .backlog
            .oldest_open()
            .is_some_and(|open| Some(&open) < edges.starts.get(&WAITING));
        if has_lost_an_open_entry {
            // From here on the seals tell whether a processor has made up for it.
            self.room = WaitingRoom::default();
            return Ok(Err(doubted(&Doubt::Shrunk(Topic::Waiting))));
        }
        if let Some(report) = obstacle(&self.room.backlog) {
            return Ok(Err(report));
        }

        let mut seals = Vec::new();
        let mut sealed_at = Positions::new();
        let mut has_bare_offsets = false;
        for (lane, seal) in progress.seals(&edges) {
            match seal {
                Ok(seal) => {
                    sealed_at.insert(lane, seal.next);
                    seals.push(seal);
                }
                Err(Doubt::NoOffset)
                    if self.is_untouched(received.get(&lane), progress).await? => {}
                Err(Doubt::Unsealed)
                    if self
                        .older_processors
                        .are_around(self.journal, Millis::now())
                        .await? =>
                {
                    has_bare_offsets = true;
                }
                Err(doubt) => return Ok(Err(doubted(&doubt))),
            }
        }
        if !has_bare_offsets {
            self.unsealed_since = None;
        } else if self.may_yet_object() {
            return Ok(Err(Report::Stalled(
                "the processor's offsets have no seal, as in an upgrade; this passes in seconds"
                    .into(),
            )));
        }
        let latest = seals
            .iter()
            .map(|seal| seal.latest)
            .max()
            .unwrap_or_default();
        if is_thorough && !self.journal.has_same_messages(&sealed_at, latest).await? {
            return Ok(Err(doubted(&Doubt::Shrunk(Topic::Received))));
        }
        if has_bare_offsets {
            // What an older processor's commands outlast is not known.
            for seal in &mut seals {
                seal.lifetimes.clear();
            }
        }
        Ok(Ok(Examined { seals, edges }))
    }

    /// Whether the bare offsets are so new that a processor of this release may not have seen them.
    /// The first call starts the wait.
    fn may_yet_object(&mut self) -> bool {
        let since = self.unsealed_since.get_or_insert_with(Instant::now);
        since.elapsed() < TIME_TO_OBJECT
    }

    /// Whether a lane without an offset is an empty one of a new journal, or one that has just
    /// been added. A topic that is made again is empty too, and its offsets are gone with it.
    async fn is_untouched(&self, end: Option<&i64>, progress: &Progress) -> Result<bool, Error> {
        if end != Some(&0) {
            return Ok(false);
        }
        if !progress.commits.is_empty() {
            return Ok(true);
        }
        let is_empty = |ends: Positions| ends.values().all(|end| *end == 0);
        if is_empty(self.journal.ends(&Edges::WRITTEN).await?) {
            return Ok(true);
        }
        // A gate may have no right to ask about `outcomes`.
        let outcomes = self.journal.ends(&[Topic::Outcomes]).await;
        Ok(outcomes.is_ok_and(is_empty))
    }
}

fn doubted(doubt: &Doubt) -> Report {
    let problem = match doubt {
        Doubt::Stuck(why) => return Report::Blocked(why.as_str().into()),
        Doubt::Reconciling | Doubt::Upgrading => format!("{doubt}; its log tells how it goes"),
        _ => format!("{doubt}: `rescind run processor` reconciles the journal"),
    };
    Report::Stalled(problem.into())
}

/// The seals that fit, and the starts and ends of the lanes that they were compared with.
struct Examined {
    seals: Vec<Seal>,
    edges: Edges,
}

fn has_shrunk(before: &Positions, now: &Positions) -> bool {
    before
        .iter()
        .any(|(lane, end)| now.get(lane).unwrap_or(&0) < end)
}

/// What in `waiting` rules a round out until an operator acts.
fn obstacle(backlog: &Backlog) -> Option<Report> {
    if backlog.is_importing() {
        return Some(Report::Blocked(
            "an import has not finished: run `rescind import` again".into(),
        ));
    }
    if let Some(loss) = backlog.losses().values().next() {
        let remedy = "have the senders repeat what they can, then run `rescind reconcile --accept`";
        return Some(Report::Blocked(format!("{loss}: {remedy}").into()));
    }
    let offset = backlog.of_a_later_release().first()?;
    let problem = format!(
        "offset {offset} of `waiting` is of a later release: upgrade, or give it up with `rescind reconcile --accept`"
    );
    Some(Report::Stalled(problem.into()))
}

fn overdue(backlog: &Backlog, now: Millis) -> Option<String> {
    let oldest = backlog.parked().values().next()?;
    if now.since(oldest.since) < OVERDUE {
        return None;
    }
    Some(format!(
        "a message from {} has waited since {}: {}",
        oldest.source,
        oldest.since.seconds(),
        oldest.remedy()
    ))
}

/// In a rollout, the processors of different lanes have different lifetimes.
fn shortest_token_lifetimes(seals: &[Seal]) -> BTreeMap<Key, u32> {
    let mut shortest = BTreeMap::new();
    for (issuer, lifetimes) in seals.iter().flat_map(|seal| &seal.lifetimes) {
        let token = shortest.entry(*issuer).or_insert(lifetimes.token);
        *token = lifetimes.token.min(*token);
    }
    shortest
}
