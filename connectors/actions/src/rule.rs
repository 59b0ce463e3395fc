//! The rules that only an action's table can break.

use rescind_schemas::Kind;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BrokenRule {
    #[error("is empty, so nothing would set the action off")]
    EmptyFilter,
    #[error("{0} is not the short name of an event or a signal")]
    UnknownEvent(String),
    #[error("expected a fixed start and one placeholder, such as {{{example}}}")]
    NoKeyTemplate { example: &'static str },
    #[error("cannot stand in a header")]
    HeaderValue,
    #[error("is no header that can be set here")]
    HeaderName,
    #[error("is {0}, but no template names the {0}, so the call would end more")]
    ScopeNotNamed(Kind),
    #[error("a placeholder may stand only in the path or the query")]
    PlaceholderInHost,
    #[error("has a `#`, or a segment `.` or `..`")]
    AmbiguousUrl,
}
