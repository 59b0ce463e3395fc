//! Turns the messages that Rescind received into commands and outcomes.
