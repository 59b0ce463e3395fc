//! A small Hazelcast client: the map operations that Rescind needs.
