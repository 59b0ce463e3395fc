//! Poll delivery (RFC 8936). A SET is acknowledged in the poll after the one that brought it into the journal.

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
const FAREWELL: Duration = Duration::from_secs(2);

struct Poller<'a> {
    ingest: &'a Ingest,
    stream: &'a Stream,
    url: Url,
    /// What the transmitter has yet to hear.
    receipt: Receipt,
}

#[derive(Default)]
struct Receipt {
    acknowledged: Vec<String>,
    refused: Claims,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Theirs(#[from] StreamError),
    #[error(transparent)]
    Ours(Problem),
}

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
        let (mut backoff, mut batch) = (Backoff::default(), BATCH);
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
                    record_failure(self.stream.name(), "poll", &failure);
                    let theirs = if let Failure::Theirs(error) = &failure {
                        Some(error)
                    } else {
                        None
                    };
                    if matches!(theirs.and_then(StreamError::status), Some(403 | 404 | 410)) {
                        self.stream.doubt.notify_one();
                    }
                    // It may be the receipt that is refused, and would be for ever. A redelivery does no harm.
                    if matches!(theirs.and_then(StreamError::status), Some(400 | 413 | 422)) {
                        self.receipt = Receipt::default();
                    }
                    backoff
                        .wait(theirs.map(StreamError::retry_after).unwrap_or_default())
                        .await;
                }
            }
        }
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
        let brought_news = sets
            .keys()
            .any(|jti| !told.acknowledged.contains(jti) && !told.refused.contains_key(jti));

        let transmitter = &self.stream.transmitter;
        let sets: Vec<_> = sets
            .iter()
            .map(|(jti, set)| (jti, set.as_str().unwrap_or_default().as_bytes()))
            .collect();
        let mut fault = None;
        for sets in sets.chunks(BATCH) {
            let admitted = sets
                .iter()
                .map(|(_, set)| self.ingest.admit_set(transmitter, set, Via::Poll));
            let results = self
                .ingest
                .append_admitted(&transmitter.source(), join_all(admitted).await)
                .await;
            for (&(jti, _), result) in sets.iter().zip(results) {
                match result {
                    Ok(()) => self.receipt.acknowledged.push(jti.clone()),
                    // Saying nothing has it delivered again.
                    Err(problem) if problem.is_ours() => fault = Some(problem),
                    Err(problem) => {
                        let error =
                            json!({"err": problem.code(), "description": problem.to_string()});
                        self.receipt.refused.insert(jti.clone(), error);
                    }
                }
            }
        }
        fault.map_or(Ok(brought_news), |problem| Err(Failure::Ours(problem)))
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
        if !self.receipt.acknowledged.is_empty() || !self.receipt.refused.is_empty() {
            let request = self.receipt.request(0, true);
            let _ = timeout(
                FAREWELL,
                self.stream
                    .call(Method::POST, &self.url, Some(&request), FAREWELL),
            )
            .await;
        }
    }

    /// A managed stream's health is its keeper's to tell.
    fn report(&self, is_healthy: bool) {
        if !self.stream.is_managed() {
            record_health(self.stream.name(), is_healthy);
        }
    }
}

impl Receipt {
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
