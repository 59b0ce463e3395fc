//! The blocklists that one process keeps, side by side.

use std::{sync::atomic::Ordering, time::Duration};

use futures_util::future::join_all;
use rescind_journal::{ConsumerGroup, Journal, PROCESSOR_GROUP, follow, report_lag};
use rescind_schemas::Topic;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    config::Config,
    kept::{Kept, NamedBlocklist},
    projection::Projection,
    rounds::{Report, Rounds},
};

/// The role that keeps blocklists.
pub struct Projector {
    config: Config,
    horizon: Duration,
    blocklists: Vec<Kept>,
    nudge: Notify,
}

impl Projector {
    /// `horizon` is the longest that a command which expires can matter.
    pub fn new(config: Config, horizon: Duration, blocklists: Vec<NamedBlocklist>) -> Self {
        Self {
            config,
            horizon,
            blocklists: blocklists.into_iter().map(Kept::new).collect(),
            nudge: Notify::new(),
        }
    }

    /// One that builds a new blocklist from the whole log, outside every consumer group.
    pub fn for_a_rebuild(config: Config, horizon: Duration, blocklist: NamedBlocklist) -> Self {
        let mut projector = Self::new(config, horizon, vec![blocklist]);
        projector.blocklists[0].is_rebuild = true;
        projector
    }

    /// Keeps every blocklist until `shutdown`. One that is slow or down delays no other.
    pub async fn run(&self, journal: &Journal, shutdown: &CancellationToken) {
        let Some(pace) = self.blocklists.iter().map(Kept::pace).max() else {
            return;
        };
        let (publisher, rounds) = watch::channel(Report::Nothing);
        let mut projections = Vec::new();
        for blocklist in &self.blocklists {
            let group = blocklist.group();
            let mut projection = Projection::new(
                journal,
                blocklist,
                &self.config,
                self.horizon,
                rounds.clone(),
            );
            projections.push(async move {
                follow(
                    journal,
                    group.as_deref(),
                    &Topic::PROJECTED,
                    &mut projection,
                    shutdown,
                )
                .await;
            });
        }
        let groups = self.groups();
        let upkeep = async {
            tokio::join!(
                Rounds::new(journal).publish(publisher, pace, &self.nudge),
                join_all(self.blocklists.iter().map(Kept::sweep)),
                report_lag(journal, &groups),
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

    /// The name of a blocklist that is not being written, if there is one.
    pub fn stalled(&self) -> Option<&str> {
        let mut blocklists = self.blocklists.iter();
        let stalled = blocklists.find(|blocklist| !blocklist.is_written.load(Ordering::Relaxed))?;
        Some(&stalled.name)
    }

    /// Why some blocklist is incomplete or falls behind, if that is known.
    pub fn problem(&self) -> Option<String> {
        self.blocklists
            .iter()
            .find_map(|blocklist| blocklist.problem.lock().clone())
    }

    /// Those whose lag it reports. The processors' is one, since a stopped one cannot report its own.
    fn groups(&self) -> Vec<ConsumerGroup> {
        let mut groups = Vec::new();
        for name in self.blocklists.iter().filter_map(Kept::group) {
            groups.push(ConsumerGroup {
                name,
                topics: &Topic::PROJECTED,
            });
        }
        groups.push(ConsumerGroup {
            name: PROCESSOR_GROUP.into(),
            topics: &[Topic::Received],
        });
        groups
    }
}
