//! What became of the events that an action is owed.

use std::sync::Arc;

use opentelemetry::{KeyValue, global, metrics::Counter};

/// One action's.
pub(super) struct Deliveries {
    counter: Counter<u64>,
    action: KeyValue,
}

#[derive(Clone, Copy)]
pub(super) enum Tally {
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
