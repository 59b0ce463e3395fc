//! A store under test, with a way round it to its server.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use redis::{FromRedisValue, Pipeline};
use rescind_blocklist::{Blocklist, Config, Error, Merge, RedisConnection, ShardMerge, StoreKind};
use rescind_hazelcast::{Client, Cursor, Map, Partitions};
use rescind_schemas::{Checkpoint, Digest, Key, Record, Secret, Step};

use crate::{JOURNAL, LANES, NOW, eventually, key};

pub type Entries = BTreeMap<String, String>;

pub struct Subject {
    pub store: Blocklist,
    pub config: Config,
    pub shards: usize,
}

impl Subject {
    pub async fn all() -> [Self; 3] {
        [
            Self::new(StoreKind::Memory).await,
            Self::new(StoreKind::Redis).await,
            Self::new(StoreKind::Hazelcast).await,
        ]
    }

    pub async fn new(kind: StoreKind) -> Self {
        let variable =
            |name| std::env::var(name).expect("run `export $(tests/servers up redis hazelcast)`");
        let mut config = Config {
            kind,
            prefix: format!("test-{}", Digest::random()),
            ..Config::default()
        };
        match kind {
            StoreKind::Memory => {}
            StoreKind::Redis => config.url = Some(Secret::new(&variable("REDIS_URL"))),
            StoreKind::Hazelcast => {
                config.members = variable("HAZELCAST_MEMBERS")
                    .split(',')
                    .map(Into::into)
                    .collect()
            }
        }
        let store = rescind_blocklist::open(&config).unwrap();
        // A member that has just started is slow to answer.
        eventually(async || store.checkpoints().await.is_ok()).await;
        Self {
            shards: store.checkpoints().await.unwrap().len(),
            store,
            config,
        }
    }

    /// The same blocklist, as another process has it.
    pub fn peer(&self) -> Self {
        let store = match self.config.kind {
            StoreKind::Memory => self.store.clone(),
            _ => rescind_blocklist::open(&self.config).unwrap(),
        };
        Self {
            store,
            config: self.config.clone(),
            shards: self.shards,
        }
    }

    pub fn shard_of(&self, key: &Key) -> usize {
        self.store.shard_of(key, self.shards)
    }

    pub fn keys_in(&self, shard: usize, count: usize) -> Vec<Key> {
        (0..)
            .map(key)
            .filter(|key| self.shard_of(key) == shard)
            .take(count)
            .collect()
    }

    /// Merges the records, and applies the steps to their shards and to shard 0.
    pub async fn merge(
        &self,
        records: impl IntoIterator<Item = (Key, Record)>,
        steps: &[Step],
    ) -> Result<(), Error> {
        let mut shards = BTreeMap::from([(0, Vec::new())]);
        for (key, record) in records {
            shards
                .entry(self.shard_of(&key))
                .or_default()
                .push((key, record));
        }
        let shards = shards.into_iter().map(|(shard, records)| ShardMerge {
            shard,
            records,
            steps: steps.into(),
        });
        let lanes = if steps.is_empty() { &[][..] } else { &LANES };
        self.store
            .merge(Merge {
                journal: JOURNAL,
                lanes,
                shards: shards.collect(),
                now: NOW,
            })
            .await
    }

    pub async fn get(&self, key: Key) -> Result<Option<Record>, Error> {
        Ok(self
            .store
            .read(&[key])
            .await?
            .records
            .pop()
            .map(|(_, record)| record))
    }

    /// That of the shard which holds `key`.
    pub async fn checkpoint(&self, key: Key) -> Checkpoint {
        Checkpoint::clone(&self.store.read(&[key]).await.unwrap().checkpoints[0].1)
    }

    pub async fn scan(&self, shard: usize) -> BTreeMap<Key, Record> {
        self.store
            .scan(shard)
            .try_concat()
            .await
            .unwrap()
            .into_iter()
            .collect()
    }

    pub fn server(&self) -> Server {
        match self.config.kind {
            StoreKind::Redis => Server::Redis(
                RedisConnection::new(&self.config).unwrap(),
                format!("{}:v1:{{0}}", self.config.prefix),
            ),
            _ => {
                let client =
                    Client::new(rescind_hazelcast::Config::new(self.config.members.clone()));
                Server::Hazelcast(
                    client.map(&self.config.prefix),
                    Partitions::new(self.shards as u32).unwrap(),
                )
            }
        }
    }
}

/// Shard 0, by the documented layout.
pub enum Server {
    Redis(RedisConnection, String),
    Hazelcast(Map, Partitions),
}

impl Server {
    pub fn checkpoint_name(&self) -> String {
        match self {
            Self::Redis(..) => "checkpoint".into(),
            Self::Hazelcast(_, all) => (0..)
                .map(|n| format!("checkpoint:{n}"))
                .find(|key| all.of(key) == 0)
                .unwrap(),
        }
    }

    pub async fn dump(&self) -> Entries {
        match self {
            Self::Redis(redis, hash) => {
                let reply = redis
                    .run(Pipeline::new().cmd("HGETALL").arg(hash))
                    .await
                    .unwrap()
                    .remove(0);
                Entries::from_redis_value(reply).unwrap()
            }
            Self::Hazelcast(map, _) => map
                .page(&Cursor::start_of(0), u16::MAX)
                .await
                .unwrap()
                .entries
                .into_iter()
                .collect(),
        }
    }

    pub async fn restore(&self, entries: &Entries) {
        match self {
            Self::Redis(redis, hash) => {
                let mut pipeline = Pipeline::new();
                pipeline.cmd("DEL").arg(hash);
                for (name, value) in entries {
                    pipeline.cmd("HSET").arg(hash).arg(name).arg(value);
                }
                redis.run(&pipeline).await.unwrap();
            }
            Self::Hazelcast(map, _) => {
                for (name, value) in self.dump().await {
                    map.remove_if_same(&name, &value).await.unwrap();
                }
                for (name, value) in entries {
                    map.put_if_absent(name, value, None).await.unwrap();
                }
            }
        }
    }

    pub async fn set(&self, name: impl ToString, value: &str) {
        let mut entries = self.dump().await;
        entries.insert(name.to_string(), value.into());
        self.restore(&entries).await;
    }
}
