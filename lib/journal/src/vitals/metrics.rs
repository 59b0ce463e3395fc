//! Connectors' health as gauges, which are worked out at each scrape.

use std::sync::Arc;

use opentelemetry::{KeyValue, global};
use tokio::time::Instant;

use super::{Condition, Vitals};

/// For as long as the process runs, such as `rescind.stream.healthy`.
pub fn export_vitals(connectors: &[Arc<Vitals>]) {
    let gauges = [
        (
            "healthy",
            Condition::Healthy,
            "1 while there is evidence that it does its job",
        ),
        (
            "starting",
            Condition::Starting,
            "1 while that evidence has yet to come, and is not overdue",
        ),
    ];
    for connector in connectors {
        let kind = connector.kind.name();
        for (word, condition, description) in gauges {
            let vitals = connector.clone();
            global::meter("rescind")
                .u64_observable_gauge(format!("rescind.{kind}.{word}"))
                .with_description(description)
                .with_callback(move |gauge| {
                    let verdict = vitals.verdict(Instant::now());
                    let applies = verdict.health == condition;
                    gauge.observe(applies.into(), &[KeyValue::new(kind, verdict.name)]);
                })
                .build();
        }
    }
}
