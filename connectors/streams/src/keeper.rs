//! Keeps one managed stream reconciled and verified, since a silent stream looks just like a quiet
//! day.
//!
//! Two loops run side by side. One works in *rounds*: each makes the transmitter's stream the
//! declared one, and publishes whether it can be polled and is enabled. The other asks for a
//! verification event now and then. The stream is healthy while the last attempt of both succeeded.
//! A *doubt*, such as a failed verification, brings the next round forward.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use opentelemetry::{global, metrics::Gauge};
use rescind_journal::Journal;
use rescind_trust::FetchError;
use tokio::{sync::watch, time::sleep};

use crate::{
    Configuration, Stream, StreamError,
    metrics::{label, record_failure, record_health},
    reconcile::{Reconciled, Reconciler},
};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause while something is wrong.
const RETRY: Duration = Duration::from_secs(30);

struct Keeper<'a> {
    stream: &'a Stream,
    is_reconciled: AtomicBool,
    is_verified: AtomicBool,
    missing_events: Gauge<u64>,
}

/// Never returns.
pub(crate) async fn run(stream: &Stream, journal: &Journal) {
    let meter = global::meter("rescind");
    let gauge = meter.u64_gauge("rescind.stream.missing_events");
    let missing_events = gauge
        .with_description("Event types that were asked for and are not delivered")
        .build();
    let keeper = Keeper {
        stream,
        is_reconciled: false.into(),
        is_verified: false.into(),
        missing_events,
    };
    record_health(stream.name(), false);
    tokio::join!(keeper.reconcile(), keeper.verify(journal));
}

impl Keeper<'_> {
    /// Rounds follow closely after a start or a doubt, when the stream may still be changing, and
    /// then spread out.
    async fn reconcile(&self) {
        let mut reconciler = Reconciler::new(self.stream);
        let mut pause = FIRST_PAUSE;
        let mut period = self.stream.config.verify_every();
        loop {
            let round = self.round(&mut reconciler).await;
            self.set(&self.is_reconciled, round.is_ok());
            let (longest, shortest) = match round {
                Ok(current) => {
                    period = self.period(&current);
                    (period, Duration::ZERO)
                }
                Err(error) => {
                    record_failure(self.stream.name(), "reconcile", &error);
                    (period.min(RETRY), error.retry_after())
                }
            };
            sleep(shortest).await;
            pause = tokio::select! {
                () = sleep(pause.min(longest)) => pause.saturating_mul(4),
                () = self.stream.doubt.notified() => {
                    sleep(FIRST_PAUSE.min(longest)).await;
                    FIRST_PAUSE
                }
            };
        }
    }

    /// The longest time between rounds: short enough that the transmitter never finds us inactive.
    fn period(&self, current: &Configuration) -> Duration {
        let timeout = match current.inactivity_timeout {
            None | Some(0) => Duration::MAX,
            Some(seconds) => Duration::from_secs(seconds),
        };
        self.stream.config.verify_every().min(timeout / 3)
    }

    /// A failure to reach the transmitter leaves polling and verification as they were.
    async fn round(&self, reconciler: &mut Reconciler<'_>) -> Result<Configuration, StreamError> {
        let stream = self.stream;
        let Reconciled {
            current,
            is_delivered,
        } = reconciler.round().await?;
        let missing = stream.missing_events(&current);
        self.missing_events
            .record(missing.len() as u64, &[label(stream.name())]);

        // A polled event that we refuse is gone, so until this is mended the transmitter had better
        // keep them.
        let usable = if is_delivered {
            stream.check_audience(&current)
        } else {
            Err(FetchError::new("the stream's delivery is not the declared one").into())
        };
        if let Err(error) = usable {
            publish(&stream.poll_url, None);
            publish(&stream.enabled, None);
            return Err(error);
        }
        if stream.is_polled() {
            let url = current.delivery.endpoint_url.as_deref().unwrap_or_default();
            let url = stream
                .outbound
                .endpoint(url)
                .map_err(|why| FetchError::new(format!("the stream's `endpoint_url` {why}")))?;
            publish(&stream.poll_url, Some(url));
        }
        match stream.status(current.stream_id.as_deref()).await {
            // Someone decided so, and it is for a person to decide otherwise.
            Ok(status) if !status.is_enabled() => {
                publish(&stream.enabled, None);
                let state = status.described();
                return Err(FetchError::new(format!(
                    "the stream is {state}; `rescind stream enable` resumes it"
                ))
                .into());
            }
            Err(error) if !error.is_unsupported() => return Err(error),
            _ => {}
        }
        let has_changed = publish(&stream.enabled, Some(current.clone()));
        if has_changed && !missing.is_empty() {
            tracing::warn!(
                stream = stream.name(),
                ?missing,
                "the stream does not deliver all that was asked for"
            );
        }
        Ok(current)
    }

    /// Starts over whenever the stream changes.
    async fn verify(&self, journal: &Journal) {
        let mut enabled = self.stream.enabled.subscribe();
        loop {
            self.set(&self.is_verified, false);
            let current = enabled.borrow_and_update().clone();
            let verifying = async {
                let Some(current) = current else {
                    return std::future::pending::<()>().await;
                };
                loop {
                    let pause = self.verify_once(&current, journal).await;
                    sleep(pause).await;
                }
            };
            tokio::select! {
                _ = enabled.changed() => {}
                () = verifying => {}
            }
        }
    }

    /// Says how long to wait before the next.
    async fn verify_once(&self, current: &Configuration, journal: &Journal) -> Duration {
        let period = self.stream.config.verify_every();
        match self.stream.verify(current, journal).await {
            Err(error) if !error.is_unsupported() => {
                record_failure(self.stream.name(), "verify", &error);
                self.set(&self.is_verified, false);
                self.stream.doubt.notify_one();
                period.min(RETRY).max(error.retry_after())
            }
            _ => {
                self.set(&self.is_verified, true);
                let min_interval = current.min_verification_interval.unwrap_or_default();
                period.max(Duration::from_secs(min_interval.into()))
            }
        }
    }

    /// Sets one of the two conditions of health, and reports the health that follows.
    fn set(&self, condition: &AtomicBool, holds: bool) {
        let has_changed = condition.swap(holds, Relaxed) != holds;
        let is_healthy = self.is_reconciled.load(Relaxed) && self.is_verified.load(Relaxed);
        if has_changed && is_healthy {
            tracing::info!(stream = self.stream.name(), "the stream is healthy");
        }
        record_health(self.stream.name(), is_healthy);
    }
}

/// Wakes those who watch only if it is news, and says whether it was.
fn publish<T: PartialEq>(channel: &watch::Sender<T>, value: T) -> bool {
    channel.send_if_modified(|known| std::mem::replace(known, value) != *known)
}
