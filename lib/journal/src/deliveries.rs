//! What the consumers behind `[actions]` share, whether they deliver events or write plain keys:
//! the name of their group, the first sign of their health, and the metric of what became of each
//! entry.

use std::sync::Arc;

use opentelemetry::{KeyValue, global, metrics::Counter};

use crate::{ConnectorKind, Vitals, checkup};

/// The consumer group of the action with this name.
pub fn action_group(action: &str) -> String {
    format!("action.{action}")
}

/// The health of the action with this name. [`crate::follow()`] confirms that it consumes.
pub fn action_vitals(action: &str) -> Arc<Vitals> {
    let (sign, patience) = (checkup::CONSUMES, checkup::GOOD_FOR);
    Arc::new(Vitals::new(ConnectorKind::Action, action, sign, patience))
}

/// One action's counter.
pub struct Deliveries {
    counter: Counter<u64>,
    action: KeyValue,
}

/// What became of a delivery: the label `result` of the metric.
#[derive(Clone, Copy)]
pub enum Tally {
    /// Its destination has taken it.
    Delivered,
    /// Its subject had no session at the destination.
    NoSessions,
    /// An attempt failed, and another will follow.
    Retried,
    /// It was given up, and is now a dead letter.
    Dead,
    /// It was not meant for this action, or the action can do nothing with it.
    Skipped,
}

impl Deliveries {
    /// Reports a zero for every result at once.
    pub fn new(action: &str) -> Self {
        let counter = global::meter("rescind")
            .u64_counter("rescind.action.deliveries")
            .with_description("Events by action, and what became of them")
            .build();
        let deliveries = Self {
            counter,
            action: KeyValue::new("action", Arc::<str>::from(action)),
        };
        // An alert on an increase needs the zero before it.
        for result in [
            Tally::Delivered,
            Tally::NoSessions,
            Tally::Retried,
            Tally::Dead,
            Tally::Skipped,
        ] {
            deliveries.add(result, 0);
        }
        deliveries
    }

    /// Counts `count` more deliveries that had this result.
    pub fn add(&self, result: Tally, count: u64) {
        let result = match result {
            Tally::Delivered => "delivered",
            Tally::NoSessions => "no_sessions",
            Tally::Retried => "retried",
            Tally::Dead => "dead",
            Tally::Skipped => "skipped",
        };
        self.counter.add(
            count,
            &[self.action.clone(), KeyValue::new("result", result)],
        );
    }
}
