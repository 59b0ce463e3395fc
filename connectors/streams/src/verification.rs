//! Verification: asking for an event, and learning from the journal that it came, to whichever
//! replica.

use std::time::Duration;

use rescind_journal::{Entry, Journal, Positions};
use rescind_schemas::{
    Claims, Event, EventReport, Finding, LEEWAY, Millis, Outcome, Seconds, Source, Status, Topic,
    event_name,
};
use serde_json::Value;
use tokio::time::timeout;

use crate::{
    Configuration, Stream, StreamError,
    state::{Deployment, State},
};

const OUTCOMES: [Topic; 1] = [Topic::Outcomes];
/// Covers the time that another replica's request took, and the difference of our clocks.
const SLACK: Duration = Duration::from_secs(5);
/// How long one verification of another deployment's counts against the stream.
const SHARED_FOR: Duration = Duration::from_secs(3600);

/// A well-signed verification event in the journal.
pub(crate) struct Verification {
    pub arrived_at: Millis,
    /// Its subject.
    pub stream_id: Option<String>,
    /// `None` if nobody asked for it.
    state: Option<State>,
}

impl Stream {
    /// Asks for a verification event, and does not wait for it.
    pub async fn request_verification(&self, stream: &Configuration) -> Result<(), StreamError> {
        let state = State {
            asked_at: Millis::now(),
            asked_by: self.deployment.get().copied(),
        };
        let state = state.text(&self.transmitter);
        self.send_state(stream.stream_id.as_deref(), &state).await
    }

    /// Asks for a verification event, waits until it is processed, and says when it arrived.
    ///
    /// If the transmitter finds it too soon to ask again, the answer to the request before this one
    /// will do.
    pub async fn verify(
        &self,
        stream: &Configuration,
        journal: &Journal,
    ) -> Result<Millis, StreamError> {
        let _ = (self.deployment).set(Deployment::of_journal(&journal.identity().await?));
        let mut from = journal.ends(&OUTCOMES).await?;
        let mut asked = Millis::now();
        let patience = self.config.verify_within();
        let failure = match self.request_verification(stream).await {
            Ok(()) => StreamError::Unverified(patience),
            Err(too_soon) if too_soon.status() == Some(429) => {
                let interval = stream
                    .min_verification_interval
                    .map(|seconds| Duration::from_secs(seconds.into()));
                asked = asked - interval.unwrap_or(self.config.verify_every()) - SLACK;
                from = journal.positions_at(&OUTCOMES, asked).await?;
                too_soon
            }
            Err(error) => return Err(error),
        };
        timeout(patience, self.arrival(journal, from, asked))
            .await
            .map_err(|_| failure)?
    }

    /// Whether a verification event may carry `state`. One that another deployment has just asked
    /// for shows that both poll this stream.
    pub(crate) fn accepts_state(&self, state: &str) -> bool {
        let Some(state) = State::parse(state, &self.transmitter) else {
            return false;
        };
        let is_anothers = (state.asked_by.zip(self.deployment.get()))
            .is_some_and(|(theirs, ours)| theirs != *ours);
        // After a move to a new journal, one of the old journal's may still be waiting.
        if is_anothers && self.is_polled() && self.was_polled_at(state.asked_at) {
            let problem = "another deployment polls the same stream, so each gets only some events";
            tracing::error!(stream = self.name(), "{problem}");
            let remedy = "give each a client of its own at the transmitter";
            let vitals = &self.health.vitals;
            vitals.report_for("shared", Finding::fault(problem, remedy), SHARED_FOR);
        }
        true
    }

    /// A time at or after which the transmitter has surely made a SET with these claims.
    pub(crate) fn made_after(&self, claims: &Claims) -> Option<Millis> {
        for (uri, members) in claims.get("events")?.as_object()? {
            if let Some(members) = members.as_object()
                && let Ok(Event::Verification { state: Some(state) }) =
                    Event::parse(event_name(uri).unwrap_or(uri), members)
            {
                return Some(State::parse(&state, &self.transmitter)?.asked_at);
            }
        }
        // The transmitter's clock may be ahead of ours.
        Some(Seconds::from_event(claims.get("iat")?)?.millis() - LEEWAY)
    }

    /// What `entry` of `outcomes` says, if it is a verification from our transmitter.
    pub(crate) fn verification_in(&self, entry: &Entry) -> Option<Verification> {
        // Nearly every outcome is another, and is not worth parsing.
        let text = str::from_utf8(&entry.value).ok()?;
        if !text.contains(r#""verification""#) {
            return None;
        }
        let outcome: Outcome = entry.parse().ok()?;
        let Some(Source::Transmitter(sender)) = &outcome.source else {
            return None;
        };
        let is_ours =
            sender == self.name() || self.transmitter.config.former_names.contains(sender);
        if !is_ours || outcome.status == Status::Rejected {
            return None;
        }
        let is_verification = |event: &&EventReport| event.name == "verification";
        let event = outcome.events.iter().find(is_verification)?;
        let id = event
            .subject
            .as_ref()
            .and_then(|subject| subject["id"].as_str());
        let state = event.members.get("state").and_then(Value::as_str);
        Some(Verification {
            arrived_at: outcome.arrived_at,
            stream_id: id.map(String::from),
            state: state.and_then(|state| State::parse(state, &self.transmitter)),
        })
    }

    fn was_polled_at(&self, time: Millis) -> bool {
        let first = self.seen.lock().first_polled_at;
        first.is_some_and(|first| first <= time)
    }

    /// Waits for the answer to a request made at `asked` or later, and says when it arrived.
    async fn arrival(
        &self,
        journal: &Journal,
        from: Positions,
        asked: Millis,
    ) -> Result<Millis, StreamError> {
        let mut reader = journal.read(from).await?;
        loop {
            for entry in &reader.next().await?.entries {
                if let Some(verification) = self.verification_in(entry)
                    && let Some(state) = verification.state
                    && state.asked_at >= asked
                {
                    return Ok(verification.arrived_at);
                }
            }
        }
    }
}
