//! What can be wrong with a command's flags.

/// clap names the flag and quotes the value.
#[derive(Debug, thiserror::Error)]
pub enum BadValue {
    #[error(
        "expected a time with its zone, such as 2026-01-31T09:30:00Z; a date; or an age, such as 2h"
    )]
    Time,
    #[error("expected a known name, such as session-revoked, or an event's URI")]
    EventName,
    #[error("expected a JSON object")]
    Subject,
}

/// Flags that clap accepts, and that still cannot be meant.
#[derive(Debug, thiserror::Error)]
pub enum UsageError {
    #[error("--wait with --url needs --admin-url, the admin listener of a gate")]
    WaitWithoutGate,
    #[error("--column and --where need --file")]
    SelectionWithoutFile,
    #[error("--since: is later than --until")]
    EmptyWindow,
    #[error("--outcome applied: needs --since, or --message")]
    ResendingEverything,
    #[error("--prefix: {0} is that of a live blocklist; name a new one")]
    LivePrefix(String),
    #[error("--client: name a client that may operate")]
    NoClientNamed,
    #[error("--client: name one of {}", .0.join(", "))]
    SeveralOperators(Vec<String>),
    #[error(
        "no client may operate. Add one to the configuration, and restart:\n\n\
        [clients.operator]\nsecret_file = \"operator.secret\"\nmay = [\"operate\"]"
    )]
    NoOperator,
    #[error("the client {0} has no secret here: set RESCIND_CLIENT_SECRET, or --secret-file")]
    NoSecret(String),
}
