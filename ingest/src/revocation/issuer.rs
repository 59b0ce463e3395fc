//! What it means for a revocation when an issuer's endpoint cannot be found or used.

use rescind_trust::{FetchError, TokenIssuer};
use url::Url;

use crate::problem::Problem;

/// An issuer whose keys are configured by hand, and at which we have no login, need not publish metadata.
pub(super) fn published(
    issuer: &TokenIssuer,
    endpoint: Result<Option<Url>, FetchError>,
) -> Result<Option<Url>, FetchError> {
    let has_own_keys = issuer.config.jwks_uri.is_some() || issuer.config.jwks.is_some();
    let may_publish_none = has_own_keys && !issuer.can_introspect();
    match endpoint {
        Err(error) if !error.is_outage() && may_publish_none => {
            tracing::debug!(issuer = issuer.name, %error, "no revocation is passed on");
            Ok(None)
        }
        found => found,
    }
}

pub(super) fn unreachable_issuer(error: &FetchError) -> Problem {
    tracing::warn!(%error, "cannot complete a revocation at its issuer");
    Problem::Unavailable("the issuer cannot be asked, or refuses")
}
