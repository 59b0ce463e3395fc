//! Why an AuthZEN request is malformed. No error quotes a value, which might be a token.

use rescind_schemas::JsonError;

pub(super) const MAX_EVALUATIONS: usize = 100;

/// What is wrong with a request as a whole.
#[derive(Debug, thiserror::Error)]
pub(super) enum RequestError {
    #[error(transparent)]
    Json(#[from] JsonError),
    #[error("there are more than {MAX_EVALUATIONS} evaluations")]
    TooManyEvaluations,
    #[error(transparent)]
    Single(#[from] EvaluationError),
    #[error("evaluations[{index}]: {why}")]
    InBatch { index: usize, why: EvaluationError },
}

/// What is wrong with one evaluation.
#[derive(Debug, thiserror::Error)]
pub(super) enum EvaluationError {
    #[error("`{member}` is missing")]
    Missing { member: &'static str },
    #[error("`subject.id` is empty")]
    EmptyId,
    #[error("`subject.type` is neither `access_token` nor `user`")]
    UnknownSubjectType,
    #[error("a refresh is asked about with a subject of type `user`")]
    RefreshOfAccessToken,
    #[error("`subject` is longer than 32 KiB")]
    SubjectTooLong,
    #[error("`subject.properties` has neither `auth_time` nor `iat`")]
    Undated,
    #[error("a time in `subject.properties` is not one")]
    NotATime,
    #[error("a refresh needs `auth_time` in `subject.properties`")]
    RefreshWithoutLogin,
}
