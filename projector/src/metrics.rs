//! What a projection reports.

use std::sync::Arc;

use opentelemetry::{
    KeyValue, global,
    metrics::{Counter, Gauge, Histogram},
};

/// One blocklist's.
pub(crate) struct Metrics {
    pub label: [KeyValue; 1],
    pub delay: Histogram<f64>,
    pub rebuilds: Counter<u64>,
    pub unreadable: Counter<u64>,
    pub missing: Gauge<u64>,
    pub blocked: Gauge<u64>,
}

impl Metrics {
    pub fn new(blocklist: &str) -> Self {
        let meter = global::meter("rescind");
        let counter = |name, text| meter.u64_counter(name).with_description(text).build();
        let metrics = Self {
            label: [KeyValue::new("blocklist", Arc::<str>::from(blocklist))],
            delay: meter
                .f64_histogram("rescind.enforcement.delay")
                .with_description("From a message's arrival to its command being in the blocklist")
                .with_unit("s")
                .with_boundaries(vec![
                    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0,
                ])
                .build(),
            rebuilds: counter(
                "rescind.projector.rebuilds",
                "Times that a blocklist was found to have lost entries",
            ),
            unreadable: counter(
                "rescind.projector.unreadable",
                "Records passed over because they are no command",
            ),
            blocked: meter
                .u64_gauge("rescind.projector.blocked")
                .with_description("1 while the blocklist is held incomplete until an operator acts")
                .build(),
            missing: meter
                .u64_gauge("rescind.projector.missing")
                .with_description(
                    "Partitions from which retention took commands that may still matter",
                )
                .build(),
        };
        // An alert on an increase needs the zero before it.
        metrics.rebuilds.add(0, &metrics.label);
        metrics.unreadable.add(0, &metrics.label);
        metrics
    }
}
