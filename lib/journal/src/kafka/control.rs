//! Questions about topics and offsets. Every one blocks, for `PATIENCE` at most.

use std::{
    collections::HashMap,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    Offset,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};
use rescind_schemas::{Lane, Millis, Topic};

use super::client::{Cluster, Owned, PATIENCE, Witness, create};
use crate::{Commit, Commits, Error, Positions};

const RETRY: Duration = Duration::from_millis(50);

type Client = Owned<BaseConsumer<Witness>>;

pub(super) struct Control {
    cluster: Arc<Cluster>,
    /// librdkafka tells a client only the offsets of its own group, which it need not join.
    clients: Mutex<HashMap<Option<String>, Arc<Client>>>,
}

pub(crate) struct Broker {
    pub id: i32,
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Presence {
    Present {
        partitions: usize,
        replicas: usize,
    },
    Missing,
    /// Kafka does not say whether it exists.
    Denied,
}

impl Control {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self {
            cluster,
            clients: Mutex::default(),
        }
    }

    pub fn cluster_id(&self) -> Result<String, Error> {
        self.ask(None, |client, deadline| {
            let id = client.client().fetch_cluster_id(left(deadline));
            id.ok_or(KafkaError::MetadataFetch(Code::OperationTimedOut))
        })
    }

    /// Each broker's address, as the cluster advertises it to clients.
    pub fn brokers(&self) -> Result<Vec<Broker>, Error> {
        let any = Some(self.cluster.name(Topic::Received));
        self.ask(None, |client, deadline| {
            let mut brokers = Vec::new();
            for broker in client.fetch_metadata(any, left(deadline))?.brokers() {
                brokers.push(Broker {
                    id: broker.id(),
                    host: broker.host().into(),
                    port: u16::try_from(broker.port()).unwrap_or_default(),
                });
            }
            Ok(brokers)
        })
    }

    pub fn presence(&self, topic: Topic) -> Result<Presence, Error> {
        self.ask(None, |client, deadline| {
            self.describe(client, topic, deadline)
        })
    }

    /// The starts or the ends of `topics`, in all the partitions that they have now.
    pub fn edges(&self, topics: &[Topic], edge: Offset) -> Result<Positions, Error> {
        // `ask` tries again after an outer error. An inner one is final.
        self.ask(None, |client, deadline| {
            let mut lanes = Vec::new();
            for &topic in topics {
                let name = self.cluster.name(topic);
                let partitions = match self.describe(client, topic, deadline)? {
                    Presence::Present { partitions, .. } => partitions,
                    Presence::Missing => {
                        let why = format!("the topic {name} does not exist");
                        return Ok(Err(Error::Unavailable(why)));
                    }
                    Presence::Denied => {
                        let why = format!("Kafka's ACLs deny describing the topic {name}");
                        return Ok(Err(Error::Unavailable(why)));
                    }
                };
                for partition in (0..).take(partitions) {
                    lanes.push(topic.lane(partition));
                }
            }
            let found = self.look_up(client, lanes.iter().copied(), edge, deadline)?;
            if !lanes.iter().all(|lane| found.contains_key(lane)) {
                return Err(KafkaError::MetadataFetch(Code::LeaderNotAvailable));
            }
            Ok(Ok(found))
        })?
    }

    pub fn positions_at(&self, topics: &[Topic], time: Millis) -> Result<Positions, Error> {
        // The ends come first: later ones could lie past an entry that arrived in between.
        let mut positions = self.edges(topics, Offset::End)?;
        let time = Offset::Offset(time.0.max(0));
        let found = self.ask(None, |client, deadline| {
            self.look_up(client, positions.keys().copied(), time, deadline)
        })?;
        positions.extend(found);
        Ok(positions)
    }

    pub fn commits(&self, group: &str, lanes: &[Lane]) -> Result<Commits, Error> {
        if lanes.is_empty() {
            return Ok(Commits::new());
        }
        let commits = self.ask(Some(group), |client, deadline| {
            let asked = lanes.iter().map(|lane| (*lane, Offset::Invalid));
            let answer = client.committed_offsets(self.cluster.list(asked)?, left(deadline));
            client.context().note_group_answer(answer.as_ref().err());
            let answer = answer?;
            let mut commits = Commits::new();
            for (lane, next) in self.cluster.positions(&answer)? {
                let metadata = answer
                    .find_partition(self.cluster.name(lane.topic), lane.partition)
                    .map(|item| item.metadata().to_owned())
                    .filter(|metadata| !metadata.is_empty());
                commits.insert(lane, Commit { next, metadata });
            }
            Ok(commits)
        });
        if commits.is_err() && self.client(Some(group))?.context().is_denied_its_group() {
            return Err(Error::GroupDenied(self.cluster.group_id(group)));
        }
        commits
    }

    /// Asks a broker, never the client's cache.
    fn describe(&self, client: &Client, topic: Topic, deadline: Instant) -> KafkaResult<Presence> {
        let metadata = client.fetch_metadata(Some(self.cluster.name(topic)), left(deadline))?;
        let not_yet = KafkaError::MetadataFetch(Code::LeaderNotAvailable);
        let found = metadata.topics().first().ok_or(not_yet.clone())?;
        match found.error().map(Code::from) {
            Some(Code::UnknownTopicOrPartition) => Ok(Presence::Missing),
            Some(Code::TopicAuthorizationFailed) => Ok(Presence::Denied),
            Some(code) => Err(KafkaError::MetadataFetch(code)),
            None => {
                let replicas = found
                    .partitions()
                    .iter()
                    .map(|partition| partition.replicas().len())
                    .min();
                Ok(Presence::Present {
                    partitions: found.partitions().len(),
                    replicas: replicas.ok_or(not_yet)?,
                })
            }
        }
    }

    /// One request to each leader. `target` is an edge or a time.
    fn look_up(
        &self,
        client: &Client,
        lanes: impl Iterator<Item = Lane>,
        target: Offset,
        deadline: Instant,
    ) -> KafkaResult<Positions> {
        let list = self.cluster.list(lanes.map(|lane| (lane, target)))?;
        if list.count() == 0 {
            return Ok(Positions::new());
        }
        self.cluster
            .positions(&client.offsets_for_times(list, left(deadline))?)
    }

    /// Tries until the deadline, since leaders and coordinators move.
    fn ask<T>(
        &self,
        group: Option<&str>,
        question: impl Fn(&Client, Instant) -> KafkaResult<T>,
    ) -> Result<T, Error> {
        let client = self.client(group)?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            let answer = question(&client, deadline);
            // Nothing else serves this client's log lines and errors.
            while client.context().poll(&client).is_some() {}
            match answer {
                Ok(answer) => return Ok(answer),
                Err(error) if left(deadline) < 2 * RETRY => {
                    return Err(client.context().explain(error));
                }
                Err(_) => thread::sleep(RETRY),
            }
        }
    }

    fn client(&self, group: Option<&str>) -> Result<Arc<Client>, Error> {
        let mut clients = self.clients.lock();
        let key = group.map(str::to_owned);
        if let Some(client) = clients.get(&key) {
            return Ok(client.clone());
        }
        let mut settings = self.cluster.settings(group);
        // Otherwise an end would stop at someone's open transaction, short of entries that we have acknowledged.
        settings.set("isolation.level", "read_uncommitted");
        let client = Arc::new(Owned::new(create(&settings, Witness::default())?));
        clients.insert(key, Arc::clone(&client));
        Ok(client)
    }
}

fn left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
