"""A test in the manner of Jepsen: load without pause, seeded faults, and a checker. See docs/resilience.md."""
