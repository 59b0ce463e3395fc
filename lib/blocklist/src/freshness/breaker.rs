//! Spares requests the wait for a cache that is down.

use std::{
    sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use rescind_schemas::Millis;

const FAILURES_TO_OPEN: u32 = 5;
const BETWEEN_PROBES: Duration = Duration::from_millis(100);

/// A circuit breaker: it opens after several failed reads in a row, and closes at the first
/// success.
#[derive(Default)]
pub(crate) struct Breaker {
    failures_in_a_row: AtomicU32,
    last_probe: AtomicI64,
}

impl Breaker {
    /// While it is open, one read now and then finds out whether the cache is back.
    pub fn allows(&self, now: Millis) -> bool {
        if self.failures_in_a_row.load(Relaxed) < FAILURES_TO_OPEN {
            return true;
        }
        let is_due = |last| now.since(Millis(last)) >= BETWEEN_PROBES || now < Millis(last);
        self.last_probe
            .fetch_update(Relaxed, Relaxed, |last| is_due(last).then_some(now.0))
            .is_ok()
    }

    pub fn succeeded(&self) {
        if self.failures_in_a_row.load(Relaxed) > 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    pub fn failed(&self) {
        let _ = self
            .failures_in_a_row
            .fetch_update(Relaxed, Relaxed, |failures| failures.checked_add(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_probes_and_closes() {
        let breaker = Breaker::default();
        for _ in 0..FAILURES_TO_OPEN {
            breaker.failed();
        }
        assert_eq!(
            [1000, 1050, 1100, 1100].map(|now| breaker.allows(Millis(now))),
            [true, false, true, false]
        );
        breaker.succeeded();
        assert!(breaker.allows(Millis(1100)));
    }
}
