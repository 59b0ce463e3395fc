//! Rescind's blocklist stores: memory, Redis and Hazelcast.
