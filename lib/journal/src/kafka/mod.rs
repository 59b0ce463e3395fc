//! The journal on Kafka.
//!
//! Belonging to a group and reading are two clients, so that a consumer resumes from a checkpoint of its own choice,
//! and a slow one is never thrown out of its group.

mod client;
mod control;
mod journal;
mod member;
mod producer;
mod reader;
mod safety;
mod settings;
mod topics;

pub(crate) use self::{control::Broker, journal::Kafka};
