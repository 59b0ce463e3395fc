//! What the consumers behind `[actions]` share, whether they deliver events or write plain keys:
//! the name of their group, and the metric of what became of each entry.

use std::sync::Arc;

use opentelemetry::{KeyValue, global, metrics::Counter};

/// The consumer group of the action with this name.
pub fn action_group(action: &str) -> String {
    format!("action.{action}")
}

/// One action's counter.
pub struct Deliveries {
    counter: Counter<u64>,
    action: KeyValue,
}

#[derive(Clone, Copy)]
pub enum Tally {
    Delivered,
    Retried,
    Dead,
    Skipped,
}

impl Deliveries {
    pub fn new(action: &str) -> Self {
        let meter = global::meter("rescind");
        let counter = meter.u64_counter("rescind.action.deliveries");
        let counter = counter
            .with_description("Events by action, and what became of them")
            .build();
        let deliveries = Self {
            counter,
            action: KeyValue::new("action", Arc::<str>::from(action)),
        };
        // An alert on an increase needs the zero before it.
        for result in [
            Tally::Delivered,
            Tally::Retried,
            Tally::Dead,
            Tally::Skipped,
        ] {
            deliveries.add(result, 0);
        }
        deliveries
    }

    pub fn add(&self, result: Tally, count: u64) {
        let result = match result {
            Tally::Delivered => "delivered",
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
