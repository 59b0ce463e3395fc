//! Applies Rescind's commands to blocklists and action targets.
