"""A test in the manner of Jepsen: constant load, seeded faults, and a checker. See docs/background/fault-test.md."""
