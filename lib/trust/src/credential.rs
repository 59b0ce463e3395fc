//! What we put into `Authorization` when we call another party's API.

use rescind_schemas::Secret;

use crate::{ClientCredentials, GrantError};

/// A stream's or an action's way to be let in.
pub enum Credential {
    /// The header's whole value, as configured.
    Fixed(Secret),
    /// Access tokens, which are fetched as they are needed.
    Grant(Box<ClientCredentials>),
}

impl Credential {
    /// The value of `Authorization`.
    pub async fn header(&self) -> Result<Secret, GrantError> {
        match self {
            Self::Fixed(header) => Ok(header.clone()),
            Self::Grant(grant) => grant.header().await,
        }
    }

    /// Forgets a header that was refused, and says whether there may be a better one.
    pub async fn renew(&self, refused: &Secret) -> bool {
        let Self::Grant(grant) = self else {
            return false;
        };
        grant.forget(refused).await;
        true
    }
}
