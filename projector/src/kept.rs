//! A blocklist that a projector keeps, and the sweeping of what has expired in it.

use std::{
    sync::atomic::{AtomicBool, AtomicI64, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use rescind_blocklist::{Blocklist, Error, StoreKind};
use rescind_schemas::Millis;
use tokio::time::sleep;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A *survey* reads every checkpoint, which costs more than a sweep.
const SWEEPS_PER_SURVEY: u32 = 5;

/// An open blocklist, as the configuration knows it.
#[derive(Clone)]
pub struct NamedBlocklist {
    /// It names the consumer group too.
    pub name: String,
    /// Decides whether projectors share the work, and how often they vouch for it.
    pub kind: StoreKind,
    /// Where the records go.
    pub store: Blocklist,
}

/// A blocklist, with what its projection and its sweeper share.
pub(crate) struct Kept {
    pub name: String,
    pub store: Blocklist,
    kind: StoreKind,
    /// It is built once, for a projector to take over later.
    pub is_rebuild: bool,
    /// Its projection has resumed, and applies commands.
    pub is_written: AtomicBool,
    /// What its projection last put into the checkpoint's note.
    pub problem: Mutex<Option<String>>,
    /// The time as of which all its shards were last seen complete, or zero.
    complete_as_of: AtomicI64,
}

impl Kept {
    pub fn new(blocklist: NamedBlocklist) -> Self {
        Self {
            name: blocklist.name,
            store: blocklist.store,
            kind: blocklist.kind,
            is_rebuild: false,
            is_written: AtomicBool::new(false),
            problem: Mutex::default(),
            complete_as_of: AtomicI64::new(0),
        }
    }

    /// The consumer group that shares its lanes, if any.
    /// A blocklist in memory is one process's own, which must read the whole log. So must a rebuild.
    pub fn group(&self) -> Option<String> {
        if self.kind == StoreKind::Memory || self.is_rebuild {
            return None;
        }
        Some(projector_group(&self.name))
    }

    /// How often it is told that it is complete, which costs a write for each shard.
    pub fn pace(&self) -> Duration {
        Duration::from_millis(match self.kind {
            StoreKind::Memory | StoreKind::Redis => 200,
            StoreKind::Hazelcast => 400,
        })
    }

    pub fn complete_as_of(&self) -> Option<Millis> {
        let as_of = self.complete_as_of.load(Ordering::Relaxed);
        (as_of > 0).then_some(Millis(as_of))
    }

    /// Drops for ever what has expired by the checkpoints' time. If a clock runs ahead, that time
    /// shows it afterwards, and the projector rebuilds.
    pub async fn sweep(&self) {
        for turn in (0..SWEEPS_PER_SURVEY).cycle() {
            sleep(SWEEP_INTERVAL).await;
            let with_survey = turn == 0;
            if let Err(error) = self.sweep_once(with_survey).await {
                tracing::debug!(blocklist = self.name, %error, "cannot sweep");
            }
        }
    }

    async fn sweep_once(&self, with_survey: bool) -> Result<(), Error> {
        if with_survey {
            let checkpoints = self.store.checkpoints().await?;
            let as_of = checkpoints.iter().map(|checkpoint| checkpoint.as_of).min();
            self.complete_as_of
                .store(as_of.unwrap_or_default().0, Ordering::Relaxed);
        }
        match self.complete_as_of() {
            Some(as_of) => self.store.sweep(as_of.min(Millis::now()).seconds()).await,
            None => Ok(()),
        }
    }
}

/// The consumer group of the projectors that keep the shared blocklist of this name.
pub fn projector_group(blocklist: &str) -> String {
    format!("projector.{blocklist}")
}
