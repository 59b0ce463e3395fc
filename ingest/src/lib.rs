//! Rescind's ways in: admit, append, acknowledge.
