//! Reads a blocklist, and knows when not to believe it: a missing key means "permit".

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use opentelemetry::global;
use parking_lot::RwLock;
use rescind_blocklist::{Blocklist, Error};
use rescind_schemas::{Checkpoint, Key, Millis, Record};
use tokio::time::{Instant, sleep, timeout};

use crate::{Config, Knowledge, breaker::Breaker};

const POLL: Duration = Duration::from_millis(250);
const INSPECTION: Duration = Duration::from_secs(60);

pub struct Watch {
    store: Blocklist,
    max_staleness: Duration,
    deadline: Duration,
    breaker: Breaker,
    /// Replaced whole, so that a read can compare with what was known before it began.
    shards: RwLock<Arc<Vec<Shard>>>,
    /// The store was found safely set up, and has been seen fresh.
    trusted: AtomicBool,
    monitored: AtomicBool,
    /// What the last poll found wrong.
    trouble: RwLock<Option<String>>,
}

#[derive(Clone, Default)]
struct Shard {
    furthest: Arc<Checkpoint>,
    /// After it went backwards, it counts again once it is complete as of this.
    distrusted_until: Millis,
}

impl Watch {
    pub fn new(store: Blocklist, config: &Config) -> Self {
        Self {
            store,
            max_staleness: config.max_staleness.0,
            deadline: config.timeout.0,
            breaker: Breaker::default(),
            shards: RwLock::default(),
            trusted: AtomicBool::new(false),
            monitored: AtomicBool::new(false),
            trouble: RwLock::new(Some("the blocklist has not been read yet".into())),
        }
    }

    /// Polls for ever, so that a loss is noticed in shards that no check has read.
    pub async fn monitor(&self) {
        self.monitored.store(true, Relaxed);
        let meter = global::meter("rescind");
        let available = meter.u64_gauge("rescind.gate.available");
        let available = available
            .with_description("1 if the whole blocklist can be read and believed, else 0")
            .build();
        let staleness = meter.f64_gauge("rescind.gate.staleness").with_unit("s");
        let staleness = staleness
            .with_description("How long ago the blocklist was last known complete")
            .build();
        let (mut inspected, mut last_complete) = (None, Millis::now());
        loop {
            let polled = self.poll(&mut inspected).await;
            last_complete = *polled.as_ref().unwrap_or(&last_complete);
            available.record(polled.is_ok().into(), &[]);
            staleness.record(Millis::now().since(last_complete).as_secs_f64(), &[]);
            let trouble = polled.err();
            let was_well = std::mem::replace(&mut *self.trouble.write(), trouble.clone()).is_none();
            match trouble {
                Some(why) if was_well => tracing::warn!(why, "cannot tell who is revoked"),
                None if !was_well => tracing::info!("the blocklist is complete"),
                _ => {}
            }
            sleep(if self.is_trusted() { POLL } else { POLL / 10 }).await;
        }
    }

    /// Returns once everything acknowledged before `time` is enforced, which may be never.
    pub async fn complete_after(&self, time: Millis) {
        let began = Instant::now();
        while !self.survey().await.is_ok_and(|(_, settled)| settled > time) || self.is_starting() {
            // Each look reads every shard, so the longer it has taken the fewer there are.
            sleep((began.elapsed() / 4).clamp(Duration::from_millis(2), POLL)).await;
        }
    }

    /// For an operator's question, which can wait longer than a check. `None` if the blocklist is
    /// incomplete, has gone backwards or is unsafely set up.
    pub(crate) async fn read_patiently(
        &self,
        keys: &[Key],
        now: Millis,
    ) -> Result<Option<Vec<Record>>, Error> {
        let before = self.shards.read().clone();
        let reading = self.store.read(keys).await?;
        let checkpoints = reading
            .checkpoints
            .iter()
            .map(|(shard, checkpoint)| (*shard, checkpoint));
        if !self.observe(&before, checkpoints, now) || self.is_starting() {
            return Ok(None);
        }
        Ok(Some(
            reading
                .records
                .into_iter()
                .map(|(_, record)| record)
                .collect(),
        ))
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.trusted.load(Relaxed)
    }

    /// Whether it has a monitor that does not believe the blocklist yet.
    fn is_starting(&self) -> bool {
        self.monitored.load(Relaxed) && !self.is_trusted()
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.trouble.read().clone()
    }

    pub(crate) async fn read(&self, keys: &[Key], issuer: &Key, now: Millis) -> Knowledge {
        if !self.breaker.allows(now) {
            return Knowledge::default();
        }
        let before = self.shards.read().clone();
        match timeout(self.deadline, self.store.read(keys)).await {
            Ok(Ok(reading)) => {
                self.breaker.succeeded();
                let checkpoints = || {
                    reading
                        .checkpoints
                        .iter()
                        .map(|(shard, checkpoint)| (*shard, checkpoint))
                };
                let believed = self.observe(&before, checkpoints(), now) && self.is_trusted();
                let as_of = checkpoints()
                    .map(|(_, checkpoint)| checkpoint.complete_as_of(Some(issuer)))
                    .min();
                Knowledge {
                    records: reading.records,
                    complete_as_of: as_of.filter(|_| believed),
                }
            }
            Ok(Err(error @ Error::Unreadable(_))) => {
                tracing::warn!(%error, "cannot tell whether a token is revoked");
                Knowledge::default()
            }
            Ok(Err(_)) | Err(_) => {
                self.breaker.failed();
                Knowledge::default()
            }
        }
    }

    async fn poll(&self, inspected: &mut Option<Instant>) -> Result<Millis, String> {
        if inspected.is_none_or(|last| last.elapsed() > INSPECTION) {
            let findings = self
                .store
                .inspect()
                .await
                .map_err(|error| error.to_string())?;
            if let Some(fault) = findings.iter().find(|finding| finding.fault) {
                self.trusted.store(false, Relaxed);
                sleep(POLL).await;
                return Err(fault.to_string());
            }
            *inspected = Some(Instant::now());
        }
        let (applied, settled) = self.survey().await?;
        if !self.is_trusted() && Millis::now().since(applied) > self.max_staleness {
            return Err(format!(
                "the blocklist is stale: it is complete only as of {applied}"
            ));
        }
        self.trusted.store(true, Relaxed);
        Ok(settled)
    }

    /// As of when all shards are complete: leaving the messages that wait aside, and counting them.
    async fn survey(&self) -> Result<(Millis, Millis), String> {
        let before = self.shards.read().clone();
        let checkpoints = self
            .store
            .checkpoints()
            .await
            .map_err(|error| error.to_string())?;
        self.breaker.succeeded();
        if !self.observe(&before, checkpoints.iter().enumerate(), Millis::now()) {
            return Err("the blocklist is incomplete, and waits for a projector".into());
        }
        let earliest = |time: fn(&Arc<Checkpoint>) -> Millis| {
            checkpoints.iter().map(time).min().unwrap_or_default()
        };
        Ok((
            earliest(|it| it.as_of),
            earliest(|it| it.complete_as_of(None)),
        ))
    }

    /// Whether all of these shards can be believed. `before` is what was known when they were asked for:
    /// an answer may be overtaken by a later one without having gone backwards.
    fn observe<'a>(
        &self,
        before: &[Shard],
        checkpoints: impl Iterator<Item = (usize, &'a Arc<Checkpoint>)>,
        now: Millis,
    ) -> bool {
        let mut believed = true;
        for (index, seen) in checkpoints {
            let known = before.get(index);
            let mut distrusted_until = known.map_or(Millis(0), |known| known.distrusted_until);
            if known.is_none_or(|known| !Arc::ptr_eq(&known.furthest, seen)) {
                let overtaken = known
                    .map(|known| &known.furthest)
                    .filter(|furthest| seen.is_behind(furthest));
                if let Some(furthest) = overtaken {
                    // The projector's clock may be ahead of ours.
                    distrusted_until = now.max(furthest.as_of) + Duration::from_millis(1);
                }
                self.remember(index, seen, overtaken.map(|_| distrusted_until));
            }
            believed &= seen.is_complete() && seen.as_of >= distrusted_until;
        }
        believed
    }

    fn remember(&self, index: usize, seen: &Arc<Checkpoint>, distrusted_until: Option<Millis>) {
        let mut shards = self.shards.write();
        let shards = Arc::make_mut(&mut shards);
        if shards.len() <= index {
            shards.resize_with(index + 1, Shard::default);
        }
        let shard = &mut shards[index];
        if distrusted_until.is_some() || !seen.is_behind(&shard.furthest) {
            shard.furthest = seen.clone();
        }
        shard.distrusted_until = shard
            .distrusted_until
            .max(distrusted_until.unwrap_or_default());
    }
}
