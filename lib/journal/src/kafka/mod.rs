//! The journal on Kafka.
//!
//! Belonging to a group and reading are two clients, so that a consumer resumes from a checkpoint of its own choice,
//! and a slow one is never thrown out of its group.

mod client;
mod control;
mod member;
mod producer;
mod reader;
mod safety;
mod settings;
mod topics;

use std::sync::Arc;

use async_trait::async_trait;
use rdkafka::Offset;
use rescind_schemas::{Lane, Millis, Topic};

use self::{
    client::Cluster, control::Control, member::Member, producer::Producer, reader::Fetcher,
};
use crate::{
    Appended, Commits, Config, Draft, Error, Log, Membership, Positions, Reader, blocking,
};

/// Making one does no I/O: its clients are made later.
pub(crate) struct Kafka {
    cluster: Arc<Cluster>,
    control: Arc<Control>,
    producer: Producer,
}

impl Kafka {
    pub fn new(config: &Config) -> Self {
        Self::on(Cluster::new(config))
    }

    /// A view of the cluster in which `topic` stands for the one called `name`.
    pub fn foreign(config: &Config, topic: Topic, name: &str) -> Self {
        Self::on(Cluster::new(config).renaming(topic, name))
    }

    fn on(cluster: Cluster) -> Self {
        let cluster = Arc::new(cluster);
        Self {
            control: Arc::new(Control::new(cluster.clone())),
            producer: Producer::new(cluster.clone()),
            cluster,
        }
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Control) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let control = self.control.clone();
        blocking(move || question(&control)).await
    }
}

#[async_trait]
impl Log for Kafka {
    async fn identity(&self) -> Result<String, Error> {
        Ok(format!(
            "kafka:{}:{}",
            self.ask(Control::cluster_id).await?,
            self.cluster.config.prefix
        ))
    }

    async fn append(&self, drafts: Vec<Draft>) -> Result<Appended, Error> {
        Draft::check_sizes(&drafts)?;
        self.producer.append(&drafts).await
    }

    async fn starts(&self, topics: &[Topic]) -> Result<Positions, Error> {
        let topics = topics.to_vec();
        self.ask(move |control| control.edges(&topics, Offset::Beginning))
            .await
    }

    async fn ends(&self, topics: &[Topic]) -> Result<Positions, Error> {
        let topics = topics.to_vec();
        self.ask(move |control| control.edges(&topics, Offset::End))
            .await
    }

    async fn positions_at(&self, topics: &[Topic], time: Millis) -> Result<Positions, Error> {
        let topics = topics.to_vec();
        self.ask(move |control| control.positions_at(&topics, time))
            .await
    }

    async fn commits(&self, group: &str, lanes: &[Lane]) -> Result<Commits, Error> {
        let (group, lanes) = (group.to_owned(), lanes.to_vec());
        self.ask(move |control| control.commits(&group, &lanes))
            .await
    }

    async fn read(&self, from: Positions) -> Result<Box<dyn Reader>, Error> {
        let cluster = self.cluster.clone();
        Ok(Box::new(
            blocking(move || Fetcher::new(cluster, from)).await?,
        ))
    }

    async fn join(&self, group: &str, topics: &[Topic]) -> Result<Box<dyn Membership>, Error> {
        Ok(Box::new(Member::join(self.cluster.clone(), group, topics)?))
    }
}
