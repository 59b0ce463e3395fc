//! Tells a refresh token by its claims.

use rescind_schemas::Claims;

/// The members in which introspection answers say what kind a token is. No standard settles it.
const KIND_MEMBERS: [&str; 4] = ["token_type", "token_use", "typ", "purpose"];

/// Whether any member calls it a refresh token. `None` if the claims do not say what kind it is.
pub(crate) fn says_refresh(claims: &Claims) -> Option<bool> {
    let mut is_refresh = None;
    for member in KIND_MEMBERS {
        let Some(kind) = claims.get(member).and_then(|kind| kind.as_str()) else {
            continue;
        };
        let kind = kind.to_lowercase();
        if kind.contains("refresh") || kind == "offline" {
            return Some(true);
        }
        is_refresh = Some(false);
    }
    is_refresh
}
