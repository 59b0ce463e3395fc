//! Reads Rescind's journal back: history, explanation and replay.
