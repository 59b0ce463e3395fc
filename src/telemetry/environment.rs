//! OpenTelemetry's standard variables.

/// OpenTelemetry takes an empty variable for one that is not set.
pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
