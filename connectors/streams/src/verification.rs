//! Verification: asking for an event, and learning from the journal that it came, to whichever
//! replica.

use std::time::Duration;

use rescind_journal::{Entry, Journal, Positions};
use rescind_schemas::{Digest, Millis, Outcome, Status, Topic};
use rescind_trust::Transmitter;
use tokio::time::timeout;

use crate::{Configuration, Stream, StreamError};

const OUTCOMES: [Topic; 1] = [Topic::Outcomes];
/// Covers the time that another replica's request took, and the difference of our clocks.
const SLACK: Duration = Duration::from_secs(5);

impl Stream {
    /// Asks for a verification event, and does not wait for it.
    pub async fn request_verification(&self, stream: &Configuration) -> Result<(), StreamError> {
        self.send_state(
            stream.stream_id.as_deref(),
            &state(&self.transmitter, Millis::now()),
        )
        .await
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

    async fn arrival(
        &self,
        journal: &Journal,
        from: Positions,
        asked: Millis,
    ) -> Result<Millis, StreamError> {
        let mut reader = journal.read(from).await?;
        loop {
            let batch = reader.next().await?;
            for entry in &batch.entries {
                if let Some(arrival) = self.answer(entry, asked) {
                    return Ok(arrival);
                }
            }
        }
    }

    /// When `entry` arrived, if it is a well-signed answer to a request made at `asked` or later.
    fn answer(&self, entry: &Entry, asked: Millis) -> Option<Millis> {
        // Nearly every outcome is another, and is not worth parsing.
        let text = str::from_utf8(&entry.value).ok()?;
        if !text.contains(r#""verification""#) {
            return None;
        }
        let outcome: Outcome = entry.parse().ok()?;
        if outcome.source != Some(self.transmitter.source()) || outcome.status == Status::Rejected {
            return None;
        }
        let is_answer = outcome
            .events
            .iter()
            .filter(|event| event.name == "verification")
            .filter_map(|event| event.members.get("state")?.as_str())
            .filter_map(|offered| asked_at(&self.transmitter, offered))
            .any(|time| time >= asked);
        is_answer.then_some(outcome.arrived_at)
    }
}

/// When we asked `transmitter` for this `state`, or `None` if we never did.
pub(crate) fn asked_at(transmitter: &Transmitter, offered: &str) -> Option<Millis> {
    let (time, _checksum) = offered.strip_prefix("v1-")?.split_once('-')?;
    let time = Millis(time.parse().ok()?);
    (state(transmitter, time) == offered).then_some(time)
}

/// A time and its checksum, so that any replica can check it.
///
/// It takes no secret: the event's signature proves who answers, and the state only which request
/// is answered. A MAC under a credential would fail during its rotation, and put something to guess
/// it by into the journal.
fn state(transmitter: &Transmitter, time: Millis) -> String {
    let time = time.0.to_string();
    let parts = [
        time.as_str(),
        transmitter.name.as_str(),
        transmitter.iss.as_str(),
    ];
    format!("v1-{time}-{}", Digest::of(&parts.map(str::as_bytes)))
}
