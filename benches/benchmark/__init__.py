"""Measures Rescind beside a peer and beside floors. See docs/background/performance.md."""
