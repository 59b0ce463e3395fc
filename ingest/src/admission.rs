//! What a Security Event Token (SET) must pass before it is acknowledged, however it was delivered.
//!
//! A sender forgets a SET once we acknowledge it, and whatever we append is kept for the audit.
//! **So a SET is appended only if we know who sent it, and never with a live token in it.** We
//! know the sender by the SET's signature, or by the channel: a push with the transmitter's
//! credential, or a fetch from where we chose to look. In the second case the signature may be
//! left to the processor, which enforces nothing that it has not verified.

use rescind_schemas::{Body, Claims, Event, Millis, Received, Via, event_name, is_stream_event};
use rescind_trust::{Jwt, SetError, Transmitter, Verify};
use serde_json::Value;

use crate::{Admission, Ingest, Problem, service::require_size};

/// When a SET's signature is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Signature {
    /// It is all that tells us the sender.
    Now,
    /// The channel tells us the sender, so the SET can wait in the journal for keys.
    NowIfPossible,
    /// The same, with `verify = "processor"`.
    Later,
}

impl Ingest {
    /// The message to append for a SET. A push must have shown its credentials already.
    pub(crate) async fn admit_set(
        &self,
        transmitter: &Transmitter,
        bytes: &[u8],
        via: Via,
    ) -> Result<Received, Problem> {
        let signature = Signature::of(transmitter, via);
        let text = text_of(bytes);
        let parse = || Jwt::parse(text).map_err(|error| Problem::malformed(error.as_str()));
        let jwt = require_size(bytes).and_then(|()| parse());
        let set = jwt.as_ref().ok().filter(|jwt| has_events(jwt));
        let stream_events = set.map_or_else(Vec::new, |set| stream_events(set.unverified_claims()));
        let is_an_event = set.is_some() && stream_events.is_empty();

        // Only a stream has a health, so no other sender's pushes pay for judging it.
        let has_stream = self.streams.has_stream(transmitter);

        // What is left to the processor is acknowledged even if that is sure to reject it.
        let mut foreseen = None;
        let body = match (signature, set) {
            (Signature::Later, None) => {
                foreseen = Some(Problem::malformed("it is not a SET"));
                require_size(bytes).map(|()| discarded())
            }
            (Signature::Later, Some(set)) if has_stream => {
                foreseen = foresee(transmitter, set, text, via)
                    .await
                    .map(Problem::from);
                body_to_store(transmitter, text, jwt, signature).await
            }
            _ => body_to_store(transmitter, text, jwt, signature).await,
        };
        let body = body.and_then(|body| self.heed(&stream_events, transmitter).map(|()| body));

        // Anyone can push where no credential is needed, and must not spoil the stream's health.
        let is_signed = || Jwt::parse(text).is_ok_and(|jwt| transmitter.has_signed(&jwt));
        if has_stream && (body.is_ok() || signature != Signature::Now || is_signed()) {
            let problem = body.as_ref().err().or(foreseen.as_ref());
            let admission = Admission {
                is_an_event,
                problem,
            };
            self.streams.note(transmitter, admission);
        }
        Ok(self.message_of(transmitter, via, body?))
    }

    /// A refused SET as it may be stored, so that `replay resend` can apply it under another
    /// configuration. It has no key, so the processor checks it for itself. `None` if it holds a
    /// live token.
    pub(crate) fn as_refused(
        &self,
        transmitter: &Transmitter,
        bytes: &[u8],
        via: Via,
    ) -> Option<Received> {
        let text = text_of(bytes);
        let jwt = Jwt::parse(text).ok()?;
        if transmitter.redacted(jwt.unverified_claims()).is_some() {
            return None;
        }
        let body = Body::Set {
            jwt: text.into(),
            key: None,
        };
        Some(self.message_of(transmitter, via, body))
    }

    fn message_of(&self, transmitter: &Transmitter, via: Via, body: Body) -> Received {
        Received {
            critical_members: self.streams.critical_members(transmitter),
            ..Received::new(transmitter.source(), via, Millis::now(), body)
        }
    }

    fn heed(&self, stream_events: &[Event], transmitter: &Transmitter) -> Result<(), Problem> {
        for event in stream_events {
            match event {
                Event::Verification { state: Some(state) }
                    if !self.streams.accepts_state(transmitter, state) =>
                {
                    return Err(Problem::WrongState);
                }
                Event::StreamUpdated { status, reason } => {
                    self.streams
                        .status_changed(transmitter, status, reason.as_deref());
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Signature {
    fn of(transmitter: &Transmitter, via: Via) -> Self {
        if via == Via::Http && !transmitter.has_credential() {
            return Self::Now;
        }
        match transmitter.config.verify {
            Verify::Ingest => Self::NowIfPossible,
            Verify::Processor => Self::Later,
        }
    }
}

pub(crate) fn text_of(bytes: &[u8]) -> &str {
    let text = str::from_utf8(bytes).unwrap_or_default();
    text.trim_start_matches('\u{feff}').trim()
}

pub(crate) fn has_events(jwt: &Jwt<'_>) -> bool {
    jwt.unverified_claims().contains_key("events")
}

/// Why the processor will reject a SET. Only a push is spared the work on its signature, since a
/// fetched stream may have no other sign of health.
async fn foresee(
    transmitter: &Transmitter,
    set: &Jwt<'_>,
    text: &str,
    via: Via,
) -> Option<SetError> {
    let now = Millis::now().seconds();
    if via == Via::Http {
        return transmitter.check_set(set, now).err();
    }
    transmitter
        .verify_set(Jwt::parse(text).ok()?, now)
        .await
        .err()
}

async fn body_to_store(
    transmitter: &Transmitter,
    text: &str,
    parsed: Result<Jwt<'_>, Problem>,
    signature: Signature,
) -> Result<Body, Problem> {
    let jwt = parsed?;
    let now = Millis::now().seconds();
    // Without its live tokens the signature no longer fits, so this is the last chance to check it.
    if let Some(claims) = transmitter.redacted(jwt.unverified_claims()) {
        let key = transmitter.verify_set(jwt, now).await?.key().clone();
        return Ok(Body::RedactedSet { claims, key });
    }
    let verbatim = |key| Body::Set {
        jwt: text.into(),
        key,
    };
    if signature == Signature::Later {
        return Ok(verbatim(None));
    }
    match transmitter.verify_set(jwt, now).await {
        Ok(verified) => Ok(verbatim(Some(verified.key().clone()))),
        Err(SetError::KeysUnavailable) if signature == Signature::NowIfPossible => {
            Ok(verbatim(None))
        }
        Err(error) => Err(error.into()),
    }
}

/// Stands for something that is no SET, and may be a credential. The processor rejects it just as
/// it would with its text.
fn discarded() -> Body {
    Body::Set {
        jwt: String::new(),
        key: None,
    }
}

/// The events that are about the stream itself.
fn stream_events(claims: &Claims) -> Vec<Event> {
    let Some(events) = claims.get("events").and_then(Value::as_object) else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for (uri, members) in events {
        if let Some(name) = event_name(uri)
            && is_stream_event(name)
            && let Some(members) = members.as_object()
        {
            found.extend(Event::parse(name, members));
        }
    }
    found
}
