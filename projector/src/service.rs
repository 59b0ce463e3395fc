//! The blocklists that one process keeps, side by side.

use std::{sync::atomic::Ordering, time::Duration};

use futures_util::future::join_all;
use opentelemetry::{KeyValue, global};
use rescind_journal::{Journal, PROCESSOR_GROUP, follow};
use rescind_schemas::Topic;
use tokio::{
    sync::{Notify, watch},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use crate::{
    projection::Projection,
    rounds::{Report, Rounds},
    target::{Config, Kept, Target},
};

pub struct Projector {
    config: Config,
    horizon: Duration,
    targets: Vec<Kept>,
    nudge: Notify,
}

impl Projector {
    /// `horizon` is the longest that a command which expires can matter.
    pub fn new(config: Config, horizon: Duration, targets: Vec<Target>) -> Self {
        let targets = targets.into_iter().map(Kept::new).collect();
        Self {
            config,
            horizon,
            targets,
            nudge: Notify::new(),
        }
    }

    /// One that builds a new blocklist from the whole log, outside every consumer group.
    pub fn for_a_rebuild(config: Config, horizon: Duration, target: Target) -> Self {
        let mut projector = Self::new(config, horizon, vec![target]);
        projector.targets[0].is_rebuild = true;
        projector
    }

    /// Keeps every target until `shutdown`. One that is slow or down delays no other.
    pub async fn run(&self, journal: &Journal, shutdown: &CancellationToken) {
        let Some(pace) = self.targets.iter().map(Kept::pace).max() else {
            return;
        };
        let (publisher, rounds) = watch::channel(Report::Nothing);
        let projections = self.targets.iter().map(|target| {
            let mut projection =
                Projection::new(journal, target, &self.config, self.horizon, rounds.clone());
            async move {
                follow(
                    journal,
                    target.group().as_deref(),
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
                join_all(self.targets.iter().map(Kept::sweep)),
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
            .find(|target| !target.is_written.load(Ordering::Relaxed));
        stalled.map(|target| target.name.as_str())
    }

    /// Why some target is incomplete or falls behind, if that is known.
    pub fn problem(&self) -> Option<String> {
        self.targets
            .iter()
            .find_map(|target| target.problem.lock().clone())
    }

    /// The processor's too, since a stopped one cannot report its own.
    async fn measure_lag(&self, journal: &Journal) {
        let ours = self
            .targets
            .iter()
            .filter_map(|target| Some((target.group()?, &Topic::PROJECTED[..])));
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
