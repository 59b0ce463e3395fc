//! Poll delivery (RFC 8936).
//!
//! A transmitter forgets a SET once we acknowledge it or report it as an error. If we said either
//! too early and then failed, the revocation would be lost.
//!
//! **Invariant: the transmitter hears of a SET only once the journal has it, or if no configuration
//! could admit it.** It holds because all that we tell the transmitter comes from the *receipt*,
//! which is filled from the results of an append and is sent with the next poll. Any other SET is
//! left out of it. So a crash, a cancelled poll or a dropped receipt only has SETs delivered again,
//! and a repeat does no harm.
//!
//! A *long* poll is held by the transmitter until it has a SET. When one fails, that says little: a
//! load balancer may have cut it off, or the transmitter may not offer those. So a *short* poll
//! follows, which asks for an answer at once, and only that one counts.

use std::time::Duration;

use reqwest::Method;
use rescind_ingest::{Fate, Ingest, Problem};
use rescind_schemas::{Claims, Finding, Millis, Via};
use serde_json::Value;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::{
    Stream, StreamError, backoff::Backoff, health::POLLED, metrics::record_failure,
    receipt::Receipt,
};

const BATCH: usize = 250;
/// After a failure: this many of the largest SETs still fit in an answer.
const SMALL_BATCH: usize = 16;
/// How long we wait for a long poll. Most load balancers wait longer.
const LONG_POLL: Duration = Duration::from_secs(25);
/// The same while no poll has been answered, so that the stream's health is soon known.
const FIRST_LONG_POLL: Duration = Duration::from_secs(3);
const SHORT_POLL: Duration = Duration::from_secs(10);
/// How long after a transmitter has refused a long poll we try another.
const SHORT_POLLS_ONLY: Duration = Duration::from_secs(600);
/// How long the last receipt may take when polling stops.
const FAREWELL: Duration = Duration::from_secs(2);

struct Poller<'a> {
    ingest: &'a Ingest,
    stream: &'a Stream,
    url: Url,
    /// What the transmitter has yet to hear.
    receipt: Receipt,
    next_long_poll: Instant,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Theirs(#[from] StreamError),
    #[error(transparent)]
    Ours(Problem),
}

/// Polls until `shutdown`, whenever the stream has a URL to poll.
pub(crate) async fn run(ingest: &Ingest, stream: &Stream, shutdown: &CancellationToken) {
    let mut urls = stream.poll_url.subscribe();
    while !shutdown.is_cancelled() {
        let url = urls.borrow_and_update().clone();
        let Some(url) = url else {
            shutdown.run_until_cancelled(urls.changed()).await;
            continue;
        };
        stream
            .seen
            .lock()
            .first_polled_at
            .get_or_insert(Millis::now());
        let mut poller = Poller {
            ingest,
            stream,
            url,
            receipt: Receipt::default(),
            next_long_poll: Instant::now(),
        };
        tokio::select! {
            () = poller.run() => {}
            _ = urls.changed() => {}
            () = shutdown.cancelled() => {}
        }
        poller.finish().await;
    }
}

impl Poller<'_> {
    async fn run(&mut self) {
        let interval = self.stream.config.poll_interval();
        let good_for = interval + LONG_POLL + SHORT_POLL * 2;
        let mut backoff = Backoff::default();
        let mut batch = BATCH;
        loop {
            let began = Instant::now();
            let polled = self.poll(batch).await;
            batch = if polled.is_ok() { BATCH } else { SMALL_BATCH };
            match polled {
                Ok(brought_news) => {
                    self.stream.health.vitals.confirm(POLLED, good_for);
                    backoff = Backoff::default();
                    // Not every transmitter holds a poll.
                    if !brought_news {
                        sleep_until(began + interval).await;
                    }
                }
                // It may leave `sets` out only while it has none, and its events must not wait.
                Err(failure @ Failure::Theirs(StreamError::NoSets)) => {
                    self.note_failure(&failure);
                    sleep_until(began + interval).await;
                }
                Err(failure) => {
                    let at_least = self.note_failure(&failure);
                    backoff.wait(at_least).await;
                }
            }
        }
    }

    /// Gives the pause that the transmitter asked for, or zero.
    fn note_failure(&mut self, failure: &Failure) -> Duration {
        let name = self.stream.name();
        let vitals = &self.stream.health.vitals;
        record_failure(name, "poll", failure);
        let Failure::Theirs(error) = failure else {
            let remedy = "check the journal and the transmitter's keys";
            vitals.report(POLLED.name, Finding::fault(failure.to_string(), remedy));
            return Duration::ZERO;
        };
        vitals.report(POLLED.name, error.finding(name));
        match error.status() {
            // The stream may be gone, or have another URL.
            Some(403 | 404 | 410) => self.stream.doubt.notify_one(),
            // It may be the receipt that is refused, and would be for ever.
            Some(400 | 413 | 422) => self.receipt.simplify(),
            _ => {}
        }
        error.retry_after()
    }

    /// Says whether any SET came that the poll itself did not answer for.
    async fn poll(&mut self, batch: usize) -> Result<bool, Failure> {
        let sets = self.fetch(batch).await?;
        self.stream.seen.lock().is_drained = sets.is_empty();
        let told = std::mem::take(&mut self.receipt);
        let taken = self.take(&sets, &told).await;
        self.stream.health.end_batch();
        taken.map_err(Failure::Ours)
    }

    async fn fetch(&mut self, batch: usize) -> Result<Claims, StreamError> {
        if Instant::now() < self.next_long_poll {
            return self.ask(batch, true).await;
        }
        // So that the login takes none of the poll's time.
        self.stream.credential()?.header().await?;
        let patience = if self.stream.health.vitals.shows(POLLED) {
            LONG_POLL
        } else {
            FIRST_LONG_POLL
        };
        let mut is_refused = false;
        match timeout(patience, self.ask(batch, false)).await {
            Ok(Ok(sets)) => return Ok(sets),
            Ok(Err(error)) if concerns_any_poll(&error) => return Err(error),
            Ok(Err(error)) => {
                is_refused = matches!(error.status(), Some(400..=407 | 409..=498 | 501))
            }
            Err(_still_held) => {}
        }
        let sets = self.ask(batch, true).await?;
        if is_refused {
            tracing::info!(
                stream = self.stream.name(),
                "the transmitter refuses long polls; using short ones"
            );
            self.next_long_poll = Instant::now() + SHORT_POLLS_ONLY;
        }
        Ok(sets)
    }

    /// One poll, with the receipt.
    async fn ask(&self, batch: usize, at_once: bool) -> Result<Claims, StreamError> {
        let request = self.receipt.request(batch, at_once);
        let deadline = if at_once { SHORT_POLL } else { LONG_POLL * 2 };
        let call = self
            .stream
            .call(Method::POST, &self.url, Some(&request), deadline);
        let answer = call.await?;
        if answer.body.is_empty() {
            return Err(StreamError::NoSets);
        }
        match answer.json(&self.url)?.remove("sets") {
            Some(Value::Object(sets)) => Ok(sets),
            // As Go and PHP write an empty map.
            Some(Value::Null) => Ok(Claims::new()),
            Some(Value::Array(items)) if items.is_empty() => Ok(Claims::new()),
            _ => Err(StreamError::NoSets),
        }
    }

    /// Admits and appends all that it can, enters the results in the receipt, and says whether any
    /// is new. It fails if any SET failed through our own fault.
    async fn take(&mut self, sets: &Claims, told: &Receipt) -> Result<bool, Problem> {
        let mut fresh = Vec::new();
        for (jti, token) in sets {
            if told.refuses(jti) {
                // This transmitter ignores `setErrs`, and would hand it over for ever.
                self.receipt.enter(jti, &Fate::Accepted);
            } else {
                fresh.push((jti, token.as_str().unwrap_or_default().as_bytes()));
            }
        }
        let mut brought_news = false;
        let mut fault = None;
        for batch in fresh.chunks(BATCH) {
            let tokens = Vec::from_iter(batch.iter().map(|(_, token)| *token));
            let transmitter = &self.stream.transmitter;
            let fates = self.ingest.take_sets(transmitter, &tokens, Via::Poll).await;
            for ((jti, _), fate) in batch.iter().zip(fates) {
                brought_news |= self.receipt.enter(jti, &fate) && !told.acknowledges(jti);
                if let Fate::Failed(problem) = fate {
                    fault = Some(problem);
                }
            }
        }
        fault.map_or(Ok(brought_news), Err)
    }

    /// Spares the transmitter a redelivery, if it is quick to hear us.
    async fn finish(self) {
        if !self.receipt.is_empty() {
            let _ = timeout(FAREWELL, self.ask(0, true)).await;
        }
    }
}

/// Whether a short poll would fare no better.
fn concerns_any_poll(error: &StreamError) -> bool {
    matches!(error, StreamError::Login(_))
        || matches!(error.status(), Some(401 | 403 | 429))
        || !error.retry_after().is_zero()
}
