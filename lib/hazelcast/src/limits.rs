//! Bounds on what a member can make this client hold, whatever it sends.

/// The largest message that is sent or read.
pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// Far above what Hazelcast advises; it bounds the tables that a member can make us build.
pub(crate) const MAX_PARTITIONS: u32 = 1 << 16;

/// It bounds the connections that a member can make us open.
pub(crate) const MAX_MEMBERS: usize = 1024;
