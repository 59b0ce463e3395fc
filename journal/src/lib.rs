//! Rescind's durable log: Kafka, or SQLite when embedded.
