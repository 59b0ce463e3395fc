//! The actions that one process runs, side by side.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use rescind_journal::{ConsumerGroup, Journal, Vitals, action_group, follow, report_lag};
use rescind_schemas::{Millis, Topic};
use tokio_util::sync::CancellationToken;

use crate::{Action, dispatcher::Dispatcher};

/// A new action begins this long before its process did, since the journal has a clock of its own.
const HEAD_START: Duration = Duration::from_secs(1);

/// They run in the projector role.
pub struct Actions {
    actions: Vec<Arc<Action>>,
    /// Where an action begins that has never run.
    since: Millis,
}

impl Actions {
    /// `now` is the start of the process: what is acknowledged from then on is owed.
    pub fn new(actions: Vec<Action>, now: Millis) -> Self {
        Self {
            actions: actions.into_iter().map(Arc::new).collect(),
            since: now - HEAD_START,
        }
    }

    /// The evidence about each.
    pub fn vitals(&self) -> impl Iterator<Item = Arc<Vitals>> {
        self.actions
            .iter()
            .map(|action| action.health.vitals.clone())
    }

    /// Runs every action until `shutdown`. One that is slow or down delays no other.
    pub async fn run(&self, journal: &Journal, shutdown: &CancellationToken) {
        let mut groups = Vec::new();
        let mut consumers = Vec::new();
        for action in &self.actions {
            let group = action_group(&action.name);
            groups.push(ConsumerGroup {
                name: group.clone(),
                topics: &[Topic::Outcomes],
            });
            consumers.push(async move {
                let mut dispatcher = Dispatcher::new(journal, action, self.since, shutdown);
                let topics = &[Topic::Outcomes];
                let Action {
                    name,
                    config,
                    health,
                    destination,
                    ..
                } = &**action;
                tokio::select! {
                    () = follow(journal, Some(&group), topics, &mut dispatcher, shutdown) => {}
                    () = health.keep_probing(&**destination) => {}
                    () = health.follow_letters(journal, name, config.max_age.0) => {}
                }
            });
        }
        tokio::select! {
            _ = join_all(consumers) => {}
            () = report_lag(journal, &groups) => {}
        }
    }
}
