//! Actions: what Rescind tells the systems that cannot ask it. Each is a consumer group of its own.

mod action;
mod config;
mod dead_letters;
mod dispatcher;
mod http;
mod metrics;
mod notices;
mod plain_keys;
mod sessions;
mod signing;
mod ssf;
mod template;
mod webhook;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::{join, join_all};
use rescind_journal::{Journal, follow};
use rescind_schemas::{Millis, Topic};
use rescind_trust::Directory;
use tokio_util::sync::CancellationToken;

pub use self::{
    action::Action,
    config::{ActionConfig, ActionKind},
    dead_letters::{open_letters, settle},
    signing::{Publication, publication},
};
use self::{dispatcher::Dispatcher, plain_keys::PlainKeys};
use crate::service::measure_lag;

/// A new action begins this long before its process did, since the journal has a clock of its own.
const CLOCK_SKEW: Duration = Duration::from_secs(1);

/// The actions that one process runs, side by side.
pub struct Actions {
    since: Millis,
    firing: Vec<Arc<Action>>,
    plain_keys: Vec<PlainKeys>,
}

impl Actions {
    /// Demands the secrets of the actions that are `wanted`. It does no I/O, but needs a Tokio runtime.
    pub fn open(
        configs: &BTreeMap<String, ActionConfig>,
        wanted: impl Fn(&String) -> bool,
        directory: &Directory,
    ) -> Result<Self, String> {
        let mut actions = Self {
            since: Millis::now() - CLOCK_SKEW,
            firing: Vec::new(),
            plain_keys: Vec::new(),
        };
        for (name, config) in configs.iter().filter(|(name, _)| wanted(name)) {
            match config.kind {
                ActionKind::PlainKeys => {
                    actions
                        .plain_keys
                        .push(PlainKeys::open(name, config, directory).map_err(under(name))?);
                }
                _ => actions
                    .firing
                    .push(Action::open(name, config, directory)?.into()),
            }
        }
        Ok(actions)
    }

    /// Runs every action until `shutdown`. One that is slow or down delays no other.
    pub async fn run(self, journal: Journal, shutdown: CancellationToken) {
        let (journal, shutdown) = (&journal, &shutdown);
        let mut groups: Vec<_> = self
            .firing
            .iter()
            .map(|it| (group(&it.name), &[Topic::Outcomes][..]))
            .collect();
        groups.extend(
            self.plain_keys
                .iter()
                .map(|it| (group(&it.name), &Topic::PROJECTED[..])),
        );

        let firing = join_all(self.firing.iter().map(|action| async move {
            let mut dispatcher = Dispatcher::new(journal, action, self.since, shutdown);
            follow(
                journal,
                Some(&group(&action.name)),
                &[Topic::Outcomes],
                &mut dispatcher,
                shutdown,
            )
            .await;
        }));
        let writing = join_all(self.plain_keys.iter().map(|keys| async move {
            follow(
                journal,
                Some(&group(&keys.name)),
                &Topic::PROJECTED,
                &mut keys.writer(journal),
                shutdown,
            )
            .await;
        }));
        tokio::select! {
            _ = join(firing, writing) => {}
            () = measure_lag(journal, &groups) => {}
        }
    }
}

fn group(action: &str) -> String {
    format!("action.{action}")
}

/// Gives an error that starts with a key of this action the key's full name.
fn under(action: &str) -> impl Fn(String) -> String {
    move |problem| format!("actions.{action}.{problem}")
}
