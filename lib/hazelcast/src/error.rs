//! What can go wrong with a call.

use crate::limits::MAX_MESSAGE_BYTES;

/// Why a call failed. After `Disconnected`, `Timeout` or `Server`, a write may or may not have happened.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The client has no connection, for this reason. It keeps trying in the background.
    #[error("no Hazelcast member can be reached: {0}")]
    Unreachable(String),
    /// A member answered, and turned this client away for this reason.
    #[error("Hazelcast refused the login: {0}")]
    Login(&'static str),
    /// Keys now belong to other partitions than callers have grouped them by.
    #[error("the cluster now has {now} partitions instead of {before}: restart this process")]
    PartitionCountChanged {
        /// The count at this client's first login.
        before: u32,
        /// The count at its latest.
        now: u32,
    },
    /// The connection closed, for this reason, before the answer came.
    #[error("the connection to a Hazelcast member broke: {0}")]
    Disconnected(String),
    /// The call's deadline passed, which counts its waiting and its retries too.
    #[error("Hazelcast did not answer in time")]
    Timeout,
    /// A member answered with an exception.
    #[error("Hazelcast answered {class}: {message}")]
    Server {
        /// The protocol's number for this kind of exception.
        code: i32,
        /// The exception's Java class.
        class: String,
        /// The exception's text, cut at 500 characters.
        message: String,
    },
    /// What arrived breaks the protocol, in this way.
    #[error("not Hazelcast's client protocol: {0}")]
    Protocol(&'static str),
    /// A request or an answer is past this client's limit. Such a request is not sent.
    #[error("a message is larger than {} MiB", MAX_MESSAGE_BYTES >> 20)]
    TooLarge,
    /// Only the keys of one partition can be read at one instant. Nothing was sent.
    #[error("the keys of one read are not all in one partition")]
    MixedPartitions,
}

// Hazelcast's error codes.
const CALLER_NOT_MEMBER: i32 = 8;
const INSTANCE_NOT_ACTIVE: i32 = 19;
const MEMBER_LEFT: i32 = 33;
const PARTITION_MIGRATING: i32 = 39;
const RETRYABLE: i32 = 46;
const RETRYABLE_IO: i32 = 47;
const SECURITY: i32 = 49;
const TARGET_DISCONNECTED: i32 = 52;
const TARGET_NOT_MEMBER: i32 = 53;
const WRONG_TARGET: i32 = 62;
const ACCESS_CONTROL: i32 = 64;

impl Error {
    /// The cluster does not allow this client the operation.
    pub fn is_denied(&self) -> bool {
        matches!(
            self,
            Self::Server {
                code: SECURITY | ACCESS_CONTROL,
                ..
            }
        )
    }

    /// The member turned the call away for now, as it does while partitions move.
    pub(crate) fn is_deferral(&self) -> bool {
        matches!(
            self,
            Self::Server {
                code: CALLER_NOT_MEMBER
                    | INSTANCE_NOT_ACTIVE
                    | PARTITION_MIGRATING
                    | RETRYABLE
                    | RETRYABLE_IO
                    | TARGET_NOT_MEMBER
                    | WRONG_TARGET,
                ..
            }
        )
    }

    /// A member went away with the call, which may have run.
    pub(crate) fn is_interruption(&self) -> bool {
        matches!(
            self,
            Self::Disconnected(_)
                | Self::Server {
                    code: MEMBER_LEFT | TARGET_DISCONNECTED,
                    ..
                }
        )
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Disconnected(error.to_string())
    }
}
