//! What a Security Event Token (SET) must pass before it is acknowledged, however it was delivered.
//!
//! A sender forgets a SET once we acknowledge it, and whatever we append is kept for the audit.
//! **So a SET is appended only if we know who sent it, and never with a live token in it.** We
//! know the sender by the SET's signature, or by the channel: a push with the transmitter's
//! credential, or a fetch from where we chose to look. In the second case the signature may be
//! left to the processor, which enforces nothing that it has not verified.

use rescind_schemas::{Body, Claims, Event, Millis, Received, Source, Via, event_name};
use rescind_trust::{Jwt, SetError, Transmitter, Verify};
use serde_json::Value;

use crate::{Ingest, Problem, service::require_size};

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
    pub async fn admit_set(
        &self,
        transmitter: &Transmitter,
        bytes: &[u8],
        via: Via,
    ) -> Result<Received, Problem> {
        require_size(bytes)?;
        let signature = Signature::of(transmitter, via);
        let received = |body| Received::new(transmitter.source(), via, Millis::now(), body);
        let text = str::from_utf8(bytes).unwrap_or_default();
        let text = text.trim_start_matches('\u{feff}').trim();

        let jwt = Jwt::parse(text);
        let has_events = |jwt: &Jwt<'_>| jwt.unverified_claims().contains_key("events");
        if signature == Signature::Later && !jwt.as_ref().is_ok_and(has_events) {
            return Ok(received(discarded()));
        }
        let jwt = jwt.map_err(|error| Problem::malformed(error.as_str()))?;
        let stream_events = stream_events(jwt.unverified_claims());
        let body = body_to_store(transmitter, text, jwt, signature).await?;
        for event in &stream_events {
            self.heed(event, transmitter)?;
        }
        Ok(Received {
            critical_members: self.streams.critical_members(transmitter),
            ..received(body)
        })
    }

    /// Appends those of one sender's batch that were admitted, and says what became of each.
    pub async fn append_admitted(
        &self,
        source: &Source,
        batch: Vec<Result<Received, Problem>>,
    ) -> Vec<Result<(), Problem>> {
        // One SET that waited for keys must not make the others look slow to append.
        let arrived_at = Millis::now();
        let mut messages = Vec::new();
        let mut admissions = Vec::new();
        for admitted in batch {
            match admitted {
                Ok(message) => {
                    messages.push(Received {
                        arrived_at,
                        ..message
                    });
                    admissions.push(Ok(()));
                }
                Err(problem) => admissions.push(Err(problem)),
            }
        }
        let appended = self.append(messages).await;
        let mut results = Vec::new();
        for admission in admissions {
            results.push(self.counted(source, admission.and_then(|()| appended.clone())));
        }
        results
    }

    fn heed(&self, event: &Event, transmitter: &Transmitter) -> Result<(), Problem> {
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

async fn body_to_store(
    transmitter: &Transmitter,
    text: &str,
    jwt: Jwt<'_>,
    signature: Signature,
) -> Result<Body, Problem> {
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
        if let Some(name @ ("verification" | "stream-updated")) = event_name(uri)
            && let Some(members) = members.as_object()
        {
            found.extend(Event::parse(name, members));
        }
    }
    found
}
