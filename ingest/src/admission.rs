//! What a SET must pass before it is acknowledged, however it was delivered.

use rescind_schemas::{Body, Claims, Event, Millis, Received, Source, Via, event_name};
use rescind_trust::{Jwt, Refusal, Transmitter, Verify};
use serde_json::Value;

use crate::{
    Ingest,
    problem::Problem,
    service::MAX_BODY,
    streams::{Stream, metrics::record_update, verification},
};

impl Ingest {
    /// A push must have shown its credentials already. What we fetch ourselves is from where we chose to look.
    pub(crate) async fn admit_set(
        &self,
        transmitter: &Transmitter,
        bytes: &[u8],
        via: Via,
    ) -> Result<Received, Problem> {
        if bytes.len() > MAX_BODY {
            return Err(Problem::malformed("it is larger than 256 KiB"));
        }
        let authenticated = via != Via::Http || transmitter.has_credential();
        let is_thin = authenticated && transmitter.config.verify == Verify::Processor;
        let received = |body| Received::new(transmitter.source(), via, Millis::now(), body);
        let text = str::from_utf8(bytes)
            .unwrap_or_default()
            .trim_start_matches('\u{feff}')
            .trim();
        let jwt = match Jwt::parse(text) {
            Ok(jwt) if !is_thin || jwt.unverified_claims().contains_key("events") => jwt,
            Err(why) if !is_thin => return Err(Problem::malformed(why)),
            // Whatever this is, it may be a credential. The processor rejects it as well without its text.
            _ => {
                return Ok(received(Body::Set {
                    jwt: String::new(),
                    key: None,
                }));
            }
        };
        let notices = notices(jwt.unverified_claims());
        let now = Millis::now().seconds();
        let body = match transmitter.redacted(jwt.unverified_claims()) {
            Some(claims) => Body::RedactedSet {
                claims,
                key: transmitter.verify_set(jwt, now).await?.key().clone(),
            },
            None if is_thin => Body::Set {
                jwt: text.into(),
                key: None,
            },
            None => match transmitter.verify_set(jwt, now).await {
                Ok(verified) => Body::Set {
                    jwt: text.into(),
                    key: Some(verified.key().clone()),
                },
                Err(Refusal::KeysUnavailable) if authenticated => Body::Set {
                    jwt: text.into(),
                    key: None,
                },
                Err(refusal) => return Err(refusal.into()),
            },
        };
        let stream = self.streams.managed(&transmitter.name);
        notices
            .iter()
            .try_for_each(|notice| heed(notice, transmitter, stream))?;
        Ok(Received {
            critical_members: stream.map(Stream::critical_members).unwrap_or_default(),
            ..received(body)
        })
    }

    /// Appends those of a batch that were admitted, and says what became of each.
    pub(crate) async fn append_admitted(
        &self,
        source: &Source,
        batch: Vec<Result<Received, Problem>>,
    ) -> Vec<Result<(), Problem>> {
        // One SET that waited for keys must not make the others look slow to append.
        let arrived_at = Millis::now();
        let mut messages = Vec::new();
        let mut keep = |message| {
            messages.push(Received {
                arrived_at,
                ..message
            })
        };
        let results: Vec<_> = batch
            .into_iter()
            .map(|admitted| admitted.map(&mut keep))
            .collect();
        let appended = self.append(messages).await;
        results
            .into_iter()
            .map(|result| self.counted(source, result.and_then(|()| appended.clone())))
            .collect()
    }
}

/// The events that are about the stream itself.
fn notices(claims: &Claims) -> Vec<Event> {
    let events = claims
        .get("events")
        .and_then(Value::as_object)
        .into_iter()
        .flatten();
    let notices = events.filter_map(|(uri, members)| {
        let name =
            event_name(uri).filter(|name| matches!(*name, "verification" | "stream-updated"))?;
        Event::parse(name, members.as_object()?).ok()
    });
    notices.collect()
}

fn heed(notice: &Event, transmitter: &Transmitter, stream: Option<&Stream>) -> Result<(), Problem> {
    match notice {
        // Where someone else manages the stream, the state is theirs to know.
        Event::Verification { state: Some(state) } if stream.is_some() => {
            verification::asked_at(transmitter, state).ok_or(Problem::WrongState)?;
        }
        Event::StreamUpdated { status, reason } => {
            record_update(&transmitter.name, status, reason.as_deref());
            if let Some(stream) = stream {
                stream.doubt.notify_one();
            }
        }
        _ => {}
    }
    Ok(())
}
