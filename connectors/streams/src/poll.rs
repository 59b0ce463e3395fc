//! Poll delivery (RFC 8936).
//!
//! A transmitter forgets a SET once we acknowledge it or report it as an error. If we said either
//! too early and then failed, the revocation would be lost.
//!
//! **Invariant: a SET is acknowledged only once the journal has it, and is reported as an error
//! only if the fault is not ours.** It holds because all that we tell the transmitter comes from
//! the *receipt*, which is filled from the results of an append and is sent with the next poll. A
//! SET that fails through our own fault is left out of it. So a crash, a cancelled poll or a
//! dropped receipt only has SETs delivered again, and a repeat does no harm.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use rescind_ingest::{Ingest, Problem};
use rescind_schemas::{Claims, Via};
use rescind_trust::FetchError;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::{
    Stream, StreamError,
    backoff::Backoff,
    metrics::{record_failure, record_health},
};

const BATCH: usize = 250;
/// After a failure: this many of the largest SETs still fit in an answer.
const SMALL_BATCH: usize = 16;
/// How long a transmitter may hold a poll before we ask again.
const LONG_POLL: Duration = Duration::from_secs(120);
/// How long the last receipt may take when polling stops.
const FAREWELL: Duration = Duration::from_secs(2);

struct Poller<'a> {
    ingest: &'a Ingest,
    stream: &'a Stream,
    url: Url,
    /// What the transmitter has yet to hear.
    receipt: Receipt,
}

/// What became of the SETs of the last answer, each by its `jti`.
#[derive(Default)]
struct Receipt {
    acknowledged: Vec<String>,
    refused: Claims,
}

/// One SET of an answer.
struct Set<'a> {
    jti: &'a str,
    /// Empty if the transmitter sent anything but a string.
    token: &'a [u8],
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
        let mut poller = Poller {
            ingest,
            stream,
            url,
            receipt: Receipt::default(),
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
        let mut backoff = Backoff::default();
        let mut batch = BATCH;
        self.report(true);
        loop {
            let began = Instant::now();
            let polled = self.poll(batch).await;
            self.report(polled.is_ok());
            batch = if polled.is_ok() { BATCH } else { SMALL_BATCH };
            match polled {
                Ok(brought_news) => {
                    backoff = Backoff::default();
                    // Not every transmitter holds a poll.
                    if !brought_news {
                        sleep_until(began + self.stream.config.poll_interval()).await;
                    }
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
        record_failure(self.stream.name(), "poll", failure);
        let Failure::Theirs(error) = failure else {
            return Duration::ZERO;
        };
        match error.status() {
            // The stream may be gone, or have another URL.
            Some(403 | 404 | 410) => self.stream.doubt.notify_one(),
            // It may be the receipt that is refused, and would be for ever. A redelivery does no
            // harm.
            Some(400 | 413 | 422) => self.receipt = Receipt::default(),
            _ => {}
        }
        error.retry_after()
    }

    /// Says whether any SET came that the poll itself did not answer for.
    async fn poll(&mut self, batch: usize) -> Result<bool, Failure> {
        let request = self.receipt.request(batch, false);
        let call = self
            .stream
            .call(Method::POST, &self.url, Some(&request), LONG_POLL * 2);
        let Ok(answer) = timeout(LONG_POLL, call).await else {
            return Ok(false);
        };
        let sets = self.sets(&answer?)?;
        let told = std::mem::take(&mut self.receipt);
        let brought_news = sets.keys().any(|jti| !told.mentions(jti));
        self.append(&sets).await.map_err(Failure::Ours)?;
        Ok(brought_news)
    }

    /// Admits and appends all that it can, and enters the results in the receipt. It fails if any
    /// SET failed through our own fault.
    async fn append(&mut self, sets: &Claims) -> Result<(), Problem> {
        let transmitter = &self.stream.transmitter;
        let sets: Vec<_> = sets
            .iter()
            .map(|(jti, token)| Set {
                jti,
                token: token.as_str().unwrap_or_default().as_bytes(),
            })
            .collect();
        let mut fault = None;
        for batch in sets.chunks(BATCH) {
            let admissions = batch
                .iter()
                .map(|set| self.ingest.admit_set(transmitter, set.token, Via::Poll));
            let admitted = join_all(admissions).await;
            let results = self
                .ingest
                .append_admitted(&transmitter.source(), admitted)
                .await;
            for (set, result) in batch.iter().zip(results) {
                match result {
                    Ok(()) => self.receipt.acknowledged.push(set.jti.to_owned()),
                    // Saying nothing has it delivered again.
                    Err(problem) if problem.is_ours() => fault = Some(problem),
                    Err(problem) => {
                        let error =
                            json!({"err": problem.code(), "description": problem.to_string()});
                        self.receipt.refused.insert(set.jti.to_owned(), error);
                    }
                }
            }
        }
        match fault {
            Some(problem) => Err(problem),
            None => Ok(()),
        }
    }

    fn sets(&self, answer: &rescind_trust::Answer) -> Result<Claims, StreamError> {
        if answer.body.is_empty() {
            return Ok(Claims::new());
        }
        match answer.json(&self.url)?.remove("sets") {
            Some(Value::Object(sets)) => Ok(sets),
            None | Some(Value::Null) => Ok(Claims::new()),
            Some(_) => Err(FetchError::at(&self.url, "`sets` is not an object").into()),
        }
    }

    /// Spares the transmitter a redelivery, if it is quick to hear us.
    async fn finish(self) {
        if self.receipt.is_empty() {
            return;
        }
        let request = self.receipt.request(0, true);
        let call = self
            .stream
            .call(Method::POST, &self.url, Some(&request), FAREWELL);
        let _ = timeout(FAREWELL, call).await;
    }

    /// A managed stream's health is its keeper's to tell.
    fn report(&self, is_healthy: bool) {
        if !self.stream.is_managed() {
            record_health(self.stream.name(), is_healthy);
        }
    }
}

impl Receipt {
    fn is_empty(&self) -> bool {
        self.acknowledged.is_empty() && self.refused.is_empty()
    }

    fn mentions(&self, jti: &str) -> bool {
        self.acknowledged.iter().any(|known| known == jti) || self.refused.contains_key(jti)
    }

    /// The body of a poll that carries this receipt.
    fn request(&self, max_events: usize, at_once: bool) -> Value {
        let mut request = json!({"maxEvents": max_events, "returnImmediately": at_once});
        if !self.acknowledged.is_empty() {
            request["ack"] = json!(self.acknowledged);
        }
        if !self.refused.is_empty() {
            request["setErrs"] = json!(self.refused);
        }
        request
    }
}
