//! Rescind's policy decision point.
