//! The roles of one process: started, supervised and drained.

mod admin;
mod listener;
pub mod lookups;
mod openapi;
mod tls;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use rescind_blocklist::StoreKind;
use rescind_gate::{Gate, Watch};
use rescind_ingest::Ingest;
use rescind_journal::Journal;
use rescind_projector::{
    Projector, Target,
    actions::{Actions, publication},
};
use rescind_trust::Keys;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

pub use self::listener::ListenerConfig;
use self::{admin::Admin, lookups::Lookups};
use crate::{
    config::{Config, ConfigError},
    telemetry::traced,
};

const DRAIN: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    Ingest,
    Processor,
    Projector,
    Gate,
}

pub struct Service {
    /// Where each listener is bound, by its section's name.
    pub addresses: BTreeMap<&'static str, SocketAddr>,
    /// They end only when they are told to, or when they fail.
    tasks: JoinSet<anyhow::Result<()>>,
    /// They have nothing to finish.
    upkeep: JoinSet<()>,
    shutdown: CancellationToken,
}

/// The parts that need the journal, and so wait for it.
struct Pipeline {
    config: Arc<Config>,
    admin: Arc<Admin>,
    ingest: Option<Arc<Ingest>>,
    processes: bool,
    projector: Option<Arc<Projector>>,
    actions: Actions,
}

impl Service {
    /// Returns once it listens. A projector keeps the named `targets`, or with none named all of them.
    pub async fn start(
        config: Arc<Config>,
        roles: &[Role],
        targets: &[String],
        metrics: prometheus::Registry,
    ) -> anyhow::Result<Self> {
        let has = |role| roles.contains(&role);
        if config.directory.issuers().is_empty() {
            bail!(ConfigError(
                "issuers: name at least one, whose tokens can be revoked".into()
            ));
        }
        let is_target = |name: &String| {
            config.blocklists.contains_key(name) || config.actions.contains_key(name)
        };
        if let Some(unknown) = targets.iter().find(|name| !is_target(name)) {
            bail!(ConfigError(format!(
                "--target: there is no blocklists.{unknown} or actions.{unknown}"
            )));
        }
        let is_ours =
            |name: &String| has(Role::Projector) && (targets.is_empty() || targets.contains(name));
        let actions =
            Actions::open(&config.actions, is_ours, &config.directory).map_err(ConfigError)?;
        let ingest = has(Role::Ingest).then(|| {
            Ingest::new(config.directory.clone())?
                .with_streams(config.streams.clone())
                .map(Arc::new)
        });
        let ingest = ingest.transpose().map_err(ConfigError)?;

        let (mut gate, mut kept, mut watches) = (None, Vec::new(), Vec::new());
        for (name, settings) in &config.blocklists {
            let is_read = has(Role::Gate) && name == config.gate_blocklist();
            let is_kept = match settings.kind {
                StoreKind::Memory => is_read,
                _ => is_ours(name),
            };
            if !is_read && !is_kept {
                continue;
            }
            let store = rescind_blocklist::open(settings)?;
            // One that cannot be reached now is inspected before it is used.
            let findings = timeout(Duration::from_secs(2), store.inspect())
                .await
                .ok()
                .and_then(Result::ok);
            for finding in findings.unwrap_or_default() {
                anyhow::ensure!(!finding.fault, "the blocklist is unsafe: {finding}");
                tracing::warn!(blocklist = name, "{finding}");
            }
            if is_read {
                let ours = Gate::new(&config.gate, config.directory.clone(), store.clone())
                    .map_err(ConfigError)?;
                watches.push(gate.insert(Arc::new(ours)).watch().clone());
            } else if !has(Role::Gate) {
                watches.push(Watch::new(store.clone(), &config.gate).into());
            }
            kept.extend(is_kept.then(|| Target {
                name: name.clone(),
                kind: settings.kind,
                store,
            }));
        }
        let projector = (!kept.is_empty())
            .then(|| Projector::new(config.projector.clone(), config.directory.horizon(), kept));
        let projector = projector.map(Arc::new);

        let shutdown = CancellationToken::new();
        let mut service = Self {
            addresses: BTreeMap::new(),
            tasks: JoinSet::new(),
            upkeep: JoinSet::new(),
            shutdown,
        };
        let writes = has(Role::Ingest) || has(Role::Processor) || has(Role::Projector);
        let lookups = Lookups {
            gate: gate.clone(),
            watch: watches.first().cloned(),
            directory: config.directory.clone(),
        };
        let admin = Arc::new(Admin {
            gate: gate.clone(),
            needs_keys: !has(Role::Ingest),
            projector: projector.clone(),
            watches,
            shares_clock: config.blocklists[config.gate_blocklist()].kind == StoreKind::Memory
                && has(Role::Gate),
            journal_trouble: writes.then(|| Some("the journal is not open yet".into()).into()),
            metrics,
            shutdown: service.shutdown.clone(),
        });
        service
            .listen(
                "admin",
                &config.listeners.admin,
                8082,
                admin.clone().router().merge(lookups.router()),
            )
            .await?;
        if let Some(ingest) = &ingest {
            let published = publication(&config.actions).map_err(ConfigError)?;
            let published =
                published.map(|ours| rescind_ingest::transmitter_routes(&ours.iss, &ours.keys));
            let router = ingest.clone().router().merge(published.unwrap_or_default());
            service
                .listen("ingest", &config.listeners.ingest, 8080, traced(router))
                .await?;
        }
        if let Some(gate) = gate {
            service
                .listen("gate", &config.listeners.gate, 8081, gate.clone().router())
                .await?;
            service
                .upkeep
                .spawn(async move { gate.watch().monitor().await });
        }
        for keys in keys_of(&config, roles) {
            service
                .upkeep
                .spawn(keys.maintain(config.directory.key_refresh()));
        }
        if writes || projector.is_some() {
            let pipeline = Pipeline {
                config,
                admin,
                ingest,
                processes: has(Role::Processor),
                projector,
                actions,
            };
            service.tasks.spawn(pipeline.run(service.shutdown.clone()));
        }
        Ok(service)
    }

    /// Runs until `stop` or a failure, and then drains.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let failure = tokio::select! {
            () = stop => Ok(()),
            Some(ended) = self.tasks.join_next() => ended.map_err(Into::into).and_then(|result| result),
            Some(Err(panic)) = self.upkeep.join_next() => Err(panic.into()),
        };
        tracing::info!("draining");
        self.shutdown.cancel();
        if timeout(DRAIN, async {
            while self.tasks.join_next().await.is_some() {}
        })
        .await
        .is_err()
        {
            tracing::warn!("stopping with work unfinished; the journal has it");
        }
        failure
    }

    async fn listen(
        &mut self,
        name: &'static str,
        config: &ListenerConfig,
        default_port: u16,
        router: axum::Router,
    ) -> anyhow::Result<()> {
        let listener = listener::Listener::bind(name, config, default_port).await?;
        tracing::info!(listener = name, address = %listener.address, "listening");
        self.addresses.insert(name, listener.address);
        let shutdown = self.shutdown.clone();
        self.tasks.spawn(async move {
            listener.serve(router, shutdown).await;
            Ok(())
        });
        Ok(())
    }
}

impl Pipeline {
    async fn run(self, shutdown: CancellationToken) -> anyhow::Result<()> {
        let Some(journal) = shutdown
            .run_until_cancelled(self.open_journal())
            .await
            .transpose()?
        else {
            return Ok(());
        };
        let mut roles = JoinSet::new();
        if let Some(ingest) = self.ingest {
            roles.spawn(ingest.run(journal.clone(), shutdown.clone()));
        }
        if self.processes {
            let (context, shutdown) = (self.config.processing(&journal), shutdown.clone());
            roles.spawn(async move { rescind_processor::run(&context, &shutdown).await });
        }
        if let Some(projector) = self.projector {
            let (journal, shutdown) = (journal.clone(), shutdown.clone());
            roles.spawn(async move { projector.run(&journal, &shutdown).await });
        }
        roles.spawn(self.actions.run(journal.clone(), shutdown.clone()));
        roles.spawn(async move {
            shutdown
                .run_until_cancelled(self.admin.probe(&journal))
                .await;
        });
        while let Some(ended) = roles.join_next().await {
            ended.context("a role failed")?;
        }
        Ok(())
    }

    async fn open_journal(&self) -> anyhow::Result<Journal> {
        loop {
            match rescind_journal::open(&self.config.journal, self.config.directory.horizon()).await
            {
                Ok(journal) => return Ok(journal),
                Err(error @ rescind_journal::Error::Unsafe(_)) => return Err(error.into()),
                Err(error) => tracing::warn!(%error, "trying again"),
            }
            sleep(Duration::from_secs(1)).await;
        }
    }
}

/// The keys that these roles verify with.
fn keys_of(config: &Config, roles: &[Role]) -> Vec<Arc<Keys>> {
    let (directory, has) = (&config.directory, |role| roles.contains(&role));
    let mut keys = Vec::new();
    if has(Role::Ingest) || has(Role::Processor) {
        keys.extend(
            directory
                .transmitters()
                .map(|transmitter| transmitter.keys.clone()),
        );
    }
    if has(Role::Ingest) || has(Role::Gate) {
        keys.extend(directory.issuers().iter().map(|issuer| issuer.keys.clone()));
        keys.extend(
            directory
                .clients()
                .iter()
                .filter_map(|client| client.keys.clone()),
        );
    }
    keys
}
