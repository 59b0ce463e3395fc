//! Keys, signatures and caller authentication for Rescind.
