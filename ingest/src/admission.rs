//! What a SET must pass before it is acknowledged, however it was delivered.

use rescind_schemas::{Body, Millis};
use rescind_trust::{Jwt, Refusal, Transmitter, Verify};

use crate::problem::Problem;

/// With an `authenticated` sender, the signature can be left to the processor.
pub(crate) async fn admit_set(transmitter: &Transmitter, bytes: &[u8], authenticated: bool) -> Result<Body, Problem> {
    let text = str::from_utf8(bytes).unwrap_or_default().trim_start_matches('\u{feff}').trim();
    let is_thin = authenticated && transmitter.config.verify == Verify::Processor;
    let jwt = match Jwt::parse(text) {
        Ok(jwt) if !is_thin || jwt.unverified_claims().contains_key("events") => jwt,
        Err(why) if !is_thin => return Err(Problem::malformed(why)),
        // Whatever this is, it may be a credential. The processor rejects it as well without its text.
        _ => return Ok(Body::Set { jwt: String::new(), key: None }),
    };
    let now = Millis::now().seconds();
    if let Some(claims) = transmitter.redacted(jwt.unverified_claims()) {
        return Ok(Body::RedactedSet { claims, key: transmitter.verify_set(jwt, now).await?.key().clone() });
    }
    let key = match is_thin {
        true => None,
        false => match transmitter.verify_set(jwt, now).await {
            Ok(verified) => Some(verified.key().clone()),
            Err(Refusal::KeysUnavailable) if authenticated => None,
            Err(refusal) => return Err(refusal.into()),
        },
    };
    Ok(Body::Set { jwt: text.into(), key })
}
