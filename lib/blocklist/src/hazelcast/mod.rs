//! The blocklist in a Hazelcast map. A shard is a partition, and its checkpoint is an entry of that partition.

mod merge;
mod settings;

use std::sync::OnceLock;

use async_trait::async_trait;
use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use rescind_hazelcast::{Client, Credentials, Cursor, Map, Partitions};
use rescind_schemas::{Finding, Key};
use tokio::sync::Semaphore;

use crate::{
    Config, Error, Merge,
    remote::{Answer, PAGE_SIZE, Page, Question, Server, Swap},
};

/// Well below the client's limit on calls, so that a large merge leaves room for reads.
const WRITES_IN_FLIGHT: usize = 256;

pub(crate) struct Hazelcast {
    client: Client,
    map: Map,
    partitions: OnceLock<Vec<Partition>>,
    write_turns: Semaphore,
}

struct Partition {
    number: usize,
    checkpoint_key: String,
    /// The checkpoint as a merge last saw it. Expecting it again saves a read.
    last_seen: Mutex<Option<String>>,
}

impl Hazelcast {
    pub fn new(config: &Config) -> Self {
        let mut settings = rescind_hazelcast::Config::new(config.members.clone());
        if let Some(name) = &config.cluster_name {
            settings.cluster_name = name.clone();
        }
        if let (Some(username), Some(password)) = (&config.username, &config.password) {
            settings.credentials = Some(Credentials {
                username: username.clone(),
                password: password.expose().into(),
            });
        }
        let client = Client::new(settings);
        let (map, write_turns) = (client.map(&config.prefix), Semaphore::new(WRITES_IN_FLIGHT));
        Self {
            client,
            map,
            partitions: OnceLock::new(),
            write_turns,
        }
    }

    async fn partitions(&self) -> Result<&[Partition], Error> {
        if let Some(known) = self.partitions.get() {
            return Ok(known);
        }
        let partitions = self.client.partitions().await?;
        let partition = |(number, checkpoint_key)| Partition {
            number,
            checkpoint_key,
            last_seen: Mutex::default(),
        };
        Ok(self.partitions.get_or_init(|| {
            checkpoint_keys(partitions)
                .into_iter()
                .enumerate()
                .map(partition)
                .collect()
        }))
    }

    async fn read(&self, partition: &Partition, keys: &[Key]) -> Result<Answer, Error> {
        let names: Vec<_> = keys.iter().map(Key::to_string).collect();
        let names: Vec<_> = names
            .iter()
            .chain([&partition.checkpoint_key])
            .map(String::as_str)
            .collect();
        let mut values = self.map.get_together(&names).await?;
        Ok(Answer {
            checkpoint: values.pop().flatten(),
            values,
        })
    }
}

#[async_trait]
impl Server for Hazelcast {
    type Cursor = Cursor;

    async fn shards(&self) -> Result<usize, Error> {
        Ok(self.partitions().await?.len())
    }

    fn shard_of(key: &Key, shards: usize) -> usize {
        let partitions = u32::try_from(shards).ok().and_then(Partitions::new);
        partitions.map_or(0, |partitions| {
            partitions.of(str::from_utf8(&key.hex()).unwrap_or_default()) as usize
        })
    }

    async fn fetch(&self, questions: &[Question]) -> Result<Vec<Result<Answer, Error>>, Error> {
        let partitions = self.partitions().await?;
        Ok(join_all(
            questions
                .iter()
                .map(|question| self.read(&partitions[question.shard], &question.keys)),
        )
        .await)
    }

    async fn merge(&self, merge: Merge<'_>) -> Result<(), Error> {
        let partitions = self.partitions().await?;
        let merges = merge
            .shards
            .iter()
            .map(|shard| self.merge_partition(&partitions[shard.shard], &merge, shard));
        try_join_all(merges).await.map(drop)
    }

    async fn page(&self, shard: usize, cursor: Option<Cursor>) -> Result<Page<Cursor>, Error> {
        let page = self
            .map
            .page(
                &cursor.unwrap_or_else(|| Cursor::start_of(shard as u32)),
                PAGE_SIZE,
            )
            .await?;
        Ok(Page {
            entries: page.entries,
            next: page.next,
        })
    }

    async fn swap(&self, _: usize, swaps: &[Swap]) -> Result<(), Error> {
        try_join_all(swaps.iter().map(|swap| self.try_swap(swap, None)))
            .await
            .map(drop)
    }

    fn interruptions(&self) -> u64 {
        self.client.lost_connections()
    }

    async fn inspect(&self) -> Result<Vec<Finding>, Error> {
        settings::inspect(&self.map).await
    }
}

impl From<rescind_hazelcast::Error> for Error {
    fn from(error: rescind_hazelcast::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

/// For each partition, the first of `checkpoint:0`, `checkpoint:1`, … that belongs to it.
fn checkpoint_keys(partitions: Partitions) -> Vec<String> {
    let mut keys = vec![String::new(); partitions.count() as usize];
    let mut missing = keys.len();
    for key in (0_u64..).map(|number| format!("checkpoint:{number}")) {
        let slot = &mut keys[partitions.of(&key) as usize];
        if slot.is_empty() {
            (*slot, missing) = (key, missing - 1);
        }
        if missing == 0 {
            break;
        }
    }
    keys
}
