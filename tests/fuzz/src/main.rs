//! Runs the target that `FUZZ_TARGET` names under libFuzzer. `tests/fuzz/run` builds and starts it.
#![no_main]

use std::sync::LazyLock;

use rescind_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS
        .into_iter()
        .find(|(name, _)| *name == wanted)
        .expect("FUZZ_TARGET names a target")
        .1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
