//! Rescind's vocabulary: events, subjects, commands and blocklist records.
