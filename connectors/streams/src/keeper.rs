//! Keeps one managed stream reconciled and verified, since a silent stream looks just like a quiet
//! day.
//!
//! Two loops run side by side. One works in *rounds*: each makes the transmitter's stream the
//! declared one, and publishes whether it can be polled and is enabled. The other asks for a
//! verification event now and then. Each confirms one sign of the stream's health. A *doubt*,
//! such as a failed verification, brings the next round forward.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use opentelemetry::{global, metrics::Gauge};
use rescind_journal::Journal;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use crate::{
    Configuration, Stream, StreamError,
    health::{KEPT, VERIFIED},
    metrics::{label, record_failure},
    reconcile::{Reconciled, Reconciler},
};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest time between two rounds, and between two verifications while they fail.
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
/// Of a polled stream. Each soon after the start is a chance to notice that another deployment polls it too.
const FIRST_VERIFICATION_PAUSE: Duration = Duration::from_secs(5);
/// The time that the calls of one round or of one verification may take, on top of their pause.
const SLACK: Duration = Duration::from_secs(30);

struct Keeper<'a> {
    stream: &'a Stream,
    journal: &'a Journal,
    missing_events: Gauge<u64>,
}

/// Never returns.
pub(crate) async fn run(stream: &Stream, journal: &Journal) {
    let meter = global::meter("rescind");
    let gauge = meter.u64_gauge("rescind.stream.missing_events");
    let missing_events = gauge
        .with_description("Event types that were asked for and are not delivered")
        .build();
    stream.use_journal(journal);
    let keeper = Keeper {
        stream,
        journal,
        missing_events,
    };
    tokio::join!(keeper.reconcile(), keeper.verify());
}

impl Keeper<'_> {
    /// Rounds follow closely after a start or a doubt, when the stream may still be changing, and
    /// then spread out.
    async fn reconcile(&self) {
        let name = self.stream.name();
        let vitals = &self.stream.health.vitals;
        let mut reconciler = Reconciler::new(self.stream);
        let mut pause = FIRST_PAUSE;
        let mut longest = LONGEST_PAUSE.min(self.stream.config.verify_every());
        loop {
            match self.round(&mut reconciler).await {
                Ok(current) => {
                    longest = self.period(&current);
                    vitals.confirm(KEPT, longest + SLACK);
                }
                Err(error) => {
                    // A passing failure must be over before the alert notices it.
                    if vitals.shows(KEPT) {
                        pause = FIRST_PAUSE;
                    }
                    record_failure(name, "reconcile", &error);
                    vitals.report(KEPT.name, error.finding(name));
                    sleep(error.retry_after()).await;
                }
            }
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
        LONGEST_PAUSE
            .min(self.stream.config.verify_every())
            .min(timeout / 3)
    }

    /// A failure to reach the transmitter leaves polling and verification as they were.
    async fn round(&self, reconciler: &mut Reconciler<'_>) -> Result<Configuration, StreamError> {
        let stream = self.stream;
        let (current, doubt) = match reconciler.round().await? {
            Reconciled::Ours(current) => (current, None),
            Reconciled::Doubtful(current, doubt) => (current, Some(doubt)),
            Reconciled::Misdirected(error) => return Err(self.stop_using(error)),
        };
        let missing = stream.missing_events(&current);
        self.missing_events
            .record(missing.len() as u64, &[label(stream.name())]);

        // Until this is mended, the transmitter had better keep the events.
        stream
            .check_audience(&current)
            .map_err(|error| self.stop_using(error))?;
        if stream.is_polled() {
            publish(&stream.poll_url, Some(stream.poll_url_of(&current)?));
        }
        if let Err(error) = stream.check_enabled(&current).await {
            if matches!(error, StreamError::NotEnabled(_)) {
                self.stop_verifying();
            }
            return Err(error);
        }
        if publish(&stream.enabled, Some(current.clone())) {
            let patience = stream.config.verify_within() + SLACK;
            stream.health.vitals.expect(VERIFIED, patience);
            if !missing.is_empty() {
                tracing::warn!(
                    stream = stream.name(),
                    ?missing,
                    "the stream does not deliver all that was asked for"
                );
            }
        }
        if let Some(doubt) = doubt {
            return Err(doubt);
        }
        stream.check_delivers(&current)?;
        Ok(current)
    }

    fn stop_using(&self, why: StreamError) -> StreamError {
        publish(&self.stream.poll_url, None);
        self.stop_verifying();
        why
    }

    /// The round's own failure says what is wrong meanwhile.
    fn stop_verifying(&self) {
        publish(&self.stream.enabled, None);
        self.stream.health.vitals.clear(VERIFIED.name);
    }

    /// Starts over whenever the stream changes.
    async fn verify(&self) {
        let mut enabled = self.stream.enabled.subscribe();
        loop {
            let current = enabled.borrow_and_update().clone();
            let verifying = async {
                match current {
                    Some(current) => self.keep_verifying(&current).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                _ = enabled.changed() => {}
                () = verifying => {}
            }
        }
    }

    async fn keep_verifying(&self, current: &Configuration) {
        let stream = self.stream;
        let period = stream.config.verify_every();
        let min_interval = current.min_verification_interval.unwrap_or_default();
        let min_interval = Duration::from_secs(min_interval.into());
        let mut early_pause = if stream.is_polled() {
            FIRST_VERIFICATION_PAUSE
        } else {
            period
        };
        loop {
            let pause = match stream.verify(current, self.journal).await {
                Ok(_) => period.min(early_pause).max(min_interval),
                Err(error) if error.is_unsupported() && current.is_assumed => {
                    return self.watch_pushes(current).await;
                }
                // All the evidence that there can be is that the transmitter shows it as enabled.
                Err(error) if error.is_unsupported() => period,
                Err(error) => {
                    self.note_unverified(&error);
                    sleep(period.min(LONGEST_PAUSE).max(error.retry_after())).await;
                    continue;
                }
            };
            let good_for = pause + stream.config.verify_within() + SLACK;
            stream.health.vitals.confirm(VERIFIED, good_for);
            early_pause = early_pause.saturating_mul(4);
            sleep(pause).await;
        }
    }

    /// A stream that can be neither read nor verified has only this to show: that the
    /// verification event which came with its creation got through, and no push was refused since.
    async fn watch_pushes(&self, current: &Configuration) {
        let stream = self.stream;
        let began = Instant::now();
        let patience = stream.config.verify_within();
        let mut has_delivered = false;
        let mut pause = FIRST_PAUSE;
        loop {
            let seen = *stream.seen.lock();
            has_delivered = has_delivered
                || seen.admitted_at.is_some()
                || stream.has_heard_from(current).await.unwrap_or(false);
            if seen.stale_secret_at.is_some() {
                self.note_unverified(&StreamError::StaleSecret);
            } else if has_delivered {
                stream
                    .health
                    .vitals
                    .confirm(VERIFIED, LONGEST_PAUSE + SLACK);
            } else if began.elapsed() > patience {
                self.note_unverified(&StreamError::Unverified(patience));
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn note_unverified(&self, error: &StreamError) {
        let stream = self.stream;
        record_failure(stream.name(), "verify", error);
        let finding = error.finding(stream.name());
        stream.health.vitals.report(VERIFIED.name, finding);
        if matches!(error, StreamError::Unverified(_)) {
            stream.must_request_verifications.store(true, Relaxed);
        }
        stream.doubt.notify_one();
    }
}

/// Wakes those who watch only if it is news, and says whether it was.
fn publish<T: PartialEq>(channel: &watch::Sender<T>, value: T) -> bool {
    channel.send_if_modified(|known| std::mem::replace(known, value) != *known)
}
