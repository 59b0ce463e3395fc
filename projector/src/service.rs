//! The blocklists that one process keeps, side by side.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use futures_util::future::join_all;
use opentelemetry::{KeyValue, global};
use rescind_blocklist::{Blocklist, StoreKind};
use rescind_journal::{Journal, PROCESSOR_GROUP, Positions, follow};
use rescind_schemas::{Millis, Topic};
use serde::Deserialize;
use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use crate::{projection::Projection, rounds::Rounds};

/// The section `[projector]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// For each partition, the offset below which an operator has accepted that commands are gone.
    pub accept_missing: Positions,
}

pub struct Target {
    pub name: String,
    pub kind: StoreKind,
    pub store: Blocklist,
}

pub struct Projector {
    config: Config,
    horizon: Duration,
    /// Each with whether it is being written.
    targets: Vec<(Target, AtomicBool)>,
    nudge: Notify,
}

impl Projector {
    /// `horizon` is the longest that a command which expires can matter.
    pub fn new(config: Config, horizon: Duration, targets: Vec<Target>) -> Self {
        let targets = targets
            .into_iter()
            .map(|target| (target, AtomicBool::new(false)))
            .collect();
        Self {
            config,
            horizon,
            targets,
            nudge: Notify::new(),
        }
    }

    /// Keeps every target until `shutdown`. One that is slow or down delays no other.
    pub async fn run(&self, journal: &Journal, shutdown: &CancellationToken) {
        let Some(pace) = self.targets.iter().map(|(target, _)| target.pace()).max() else {
            return;
        };
        let (publisher, rounds) = watch::channel(None);
        let projections = self.targets.iter().map(|target| {
            let mut projection =
                Projection::new(journal, target, &self.config, self.horizon, rounds.clone());
            async move {
                follow(
                    journal,
                    target.0.group().as_deref(),
                    &Topic::PROJECTED,
                    &mut projection,
                    shutdown,
                )
                .await
            }
        });
        let upkeep = async {
            tokio::join!(
                Rounds::new(journal).publish(publisher, pace, &self.nudge),
                join_all(self.targets.iter().map(|(target, _)| target.sweep())),
                self.measure_lag(journal),
            )
        };
        tokio::select! {
            _ = join_all(projections) => {}
            _ = upkeep => {}
        }
    }

    /// Starts the next round now, for someone who waits on it.
    pub fn nudge(&self) {
        self.nudge.notify_one();
    }

    /// The name of a target that is not being written, if there is one.
    pub fn stalled(&self) -> Option<&str> {
        let stalled = self
            .targets
            .iter()
            .find(|(_, working)| !working.load(Ordering::Relaxed));
        stalled.map(|(target, _)| target.name.as_str())
    }

    /// The processor's too, since a stopped one cannot report its own.
    async fn measure_lag(&self, journal: &Journal) {
        let ours = self
            .targets
            .iter()
            .filter_map(|(target, _)| Some((target.group()?, &Topic::PROJECTED[..])));
        let groups: Vec<_> = ours
            .chain([(PROCESSOR_GROUP.to_owned(), &[Topic::Received][..])])
            .collect();
        measure_lag(journal, &groups).await;
    }
}

/// Reports, for ever, how far each group is behind in its topics.
pub(crate) async fn measure_lag(journal: &Journal, groups: &[(String, &[Topic])]) {
    let meter = global::meter("rescind");
    let gauge = meter.u64_gauge("rescind.consumer.lag");
    let gauge = gauge
        .with_description("Entries that a consumer group has not committed yet")
        .build();
    loop {
        for (group, topics) in groups {
            if let Ok(ends) = journal.ends(topics).await
                && let Ok(lag) = journal.lag(group, &ends).await
            {
                gauge.record(lag, &[KeyValue::new("consumer", group.clone())]);
            }
        }
        sleep(Duration::from_secs(5)).await;
    }
}

impl Target {
    /// A blocklist in memory is one process's own, which must read the whole log.
    fn group(&self) -> Option<String> {
        (self.kind != StoreKind::Memory).then(|| format!("projector.{}", self.name))
    }

    /// How often it is told that it is complete, which costs a write for each shard.
    fn pace(&self) -> Duration {
        Duration::from_millis(match self.kind {
            StoreKind::Memory | StoreKind::Redis => 200,
            StoreKind::Hazelcast => 400,
        })
    }

    async fn sweep(&self) {
        loop {
            sleep(Duration::from_secs(1)).await;
            if let Err(error) = self.store.sweep(Millis::now().seconds()).await {
                tracing::debug!(blocklist = self.name, %error, "cannot sweep");
            }
        }
    }
}
