//! Making the transmitter's stream the declared one.
//!
//! Replicas do so side by side, and agree without talking: of several streams, all keep the one
//! with the lowest id. A transmitter need not grant all that we ask for, so a replica *settles* for
//! what it got, and writes again only when the stream differs from that.
//!
//! A transmitter may answer an update with success and ignore it. Then the stream is *made again*:
//! deleted, and created as declared. That loses what it holds, so it is done only on evidence that
//! the update did not take, and not a second time until the new stream has delivered something.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use rescind_schemas::{Finding, Millis};
use tokio::time::Instant;

use crate::{Configuration, Stream, StreamError, declaration::Drift, health::VERIFIED};

/// For how long after making a stream a replica looks for those that others made beside it.
const RACE: Duration = Duration::from_secs(60);
/// Longer than a rollout. A replica that wrote the stream before that has no longer the newest secret for sure.
const FRESH: Duration = Duration::from_secs(600);
const HOUR: Duration = Duration::from_secs(3600);

pub(crate) struct Reconciler<'a> {
    stream: &'a Stream,
    /// The stream as the transmitter has it when we have had our say, which need not be what we
    /// said.
    settled: Option<Configuration>,
    drifting_since: Option<Instant>,
    created_at: Option<Instant>,
    started_at: Millis,
    /// When we last created or updated it.
    written_at: Option<Millis>,
    made_again_at: Option<Millis>,
    /// An update has not given it the declared events. It still brings the others.
    awaits_making_again: bool,
}

/// What one round leaves at the transmitter.
pub(crate) enum Reconciled {
    /// Its events come our way.
    Ours(Configuration),
    /// They may, so it stays in use, but this is wrong with it.
    Doubtful(Configuration, StreamError),
    /// They do not, for this reason.
    Misdirected(StreamError),
}

impl<'a> Reconciler<'a> {
    pub fn new(stream: &'a Stream) -> Self {
        Self {
            stream,
            settled: None,
            drifting_since: None,
            created_at: None,
            started_at: Millis::now(),
            written_at: None,
            made_again_at: None,
            awaits_making_again: false,
        }
    }

    /// Finds or creates the stream, and amends it if need be. Reading it by its id also keeps it
    /// from timing out.
    pub async fn round(&mut self) -> Result<Reconciled, StreamError> {
        self.stream.discover().await?;
        let listed = match self.sole_stream().await? {
            Some(listed) => listed,
            None => self.create().await?,
        };
        if listed.is_assumed {
            return Ok(self.settle(listed));
        }
        let current = self.stream.read(listed.stream_id.as_deref()).await?;
        if self.is_pushed_with_a_stale_secret(&current) {
            return self.mend_the_secret(current).await;
        }
        let drift = match self.stream.drift(&current) {
            Some(drift) if !self.is_settled(&current) => drift,
            _ => return Ok(self.settle(current)),
        };
        if self.awaits_making_again && drift == Drift::Request {
            return self.make_again_once_drained(current).await;
        }
        // No rollout takes verification events out of a stream, so they are asked for at once.
        let is_urgent = drift == Drift::Request && self.stream.lacks_verifications(&current);
        if self.must_bear_with_drift() && !is_urgent {
            return Ok(Reconciled::as_it_is(current, drift));
        }
        // Two deployments have the same description unless they set one. Only verifications tell whose it is.
        if self.settled.is_none()
            && self.stream.is_delivered_elsewhere(&current)
            && self.stream.metadata().await?.has("verification_endpoint")
        {
            self.stream.check_free(&current).await?;
        }
        self.amend(current, drift).await
    }

    /// A replica that has just started has the newest configuration. Any other gives a rollout
    /// time to end it.
    fn must_bear_with_drift(&mut self) -> bool {
        let since = *self.drifting_since.get_or_insert_with(Instant::now);
        self.settled.is_some() && since.elapsed() < self.stream.config.verify_every()
    }

    /// Replicas that found none at the same moment have each made one. All keep the one with the
    /// lowest id.
    async fn sole_stream(&self) -> Result<Option<Configuration>, StreamError> {
        let may_have_raced = self.created_at.is_some_and(|time| time.elapsed() < RACE);
        let known = self.settled.as_ref();
        let ours = self.stream.ours(known, may_have_raced).await?;
        let Some((kept, duplicates)) = ours.split_first() else {
            return Ok(None);
        };
        for duplicate in duplicates {
            let stream = self.stream.name();
            let id = duplicate.stream_id.as_deref();
            match self.stream.delete(id).await {
                Ok(()) => tracing::info!(stream, id, "deleted a duplicate of the stream"),
                Err(error) if error.status() == Some(404) => {}
                Err(error) => {
                    tracing::warn!(stream, id, %error, "cannot delete a duplicate of the stream")
                }
            }
        }
        Ok(Some(kept.clone()))
    }

    async fn create(&mut self) -> Result<Configuration, StreamError> {
        let created = match self.stream.create().await {
            Err(conflict) if conflict.status() == Some(409) => {
                return self.the_only_one(conflict).await;
            }
            created => created?,
        };
        let stream = self.stream.name();
        let id = created.stream_id.as_deref();
        if self.settled.is_none() && self.made_again_at.is_none() {
            tracing::info!(stream, id, "created the stream");
        } else {
            tracing::warn!(
                stream,
                id,
                "created the stream again; events since its end are lost"
            );
            self.report_the_loss(&created).await?;
        }
        self.created_at = Some(Instant::now());
        self.written_at = Some(Millis::now());
        self.settle(created.clone());
        Ok(self.sole_stream().await?.unwrap_or(created))
    }

    async fn report_the_loss(&self, created: &Configuration) -> Result<(), StreamError> {
        let now = Millis::now().seconds();
        let vitals = &self.stream.health.vitals;
        if created.needs_subjects(&*self.stream.metadata().await?) {
            let problem = format!("it was made again at {now}, and has lost its subjects");
            let finding = Finding::fault(problem, "add those who are logged in again");
            vitals.report_for("made again", finding, HOUR);
        } else {
            let problem = format!("it was made again at {now}, and what it held is lost");
            let remedy = "look in the provider's own log for revocations just before";
            vitals.report_for("made again", Finding::warning(problem, remedy), HOUR * 24);
        }
        Ok(())
    }

    /// The transmitter allows our credential one stream, and it has one.
    async fn the_only_one(&self, conflict: StreamError) -> Result<Configuration, StreamError> {
        if let Some(ours) = self.sole_stream().await? {
            return Ok(ours);
        }
        let Ok([only]) = <[_; 1]>::try_from(self.stream.list().await?) else {
            return Err(conflict);
        };
        self.stream.check_free(&only).await?;
        let stream = self.stream.name();
        tracing::warn!(
            stream,
            was = only.whose(),
            "taking over the credential's only stream"
        );
        Ok(only)
    }

    async fn amend(
        &mut self,
        current: Configuration,
        drift: Drift,
    ) -> Result<Reconciled, StreamError> {
        let stream = self.stream.name();
        let id = current.stream_id.as_deref();
        let written = match self.stream.update(&current).await {
            Err(error) if error.is_unsupported() => self.stream.replace(&current).await,
            written => written,
        };
        self.stream.must_request_verifications.store(false, Relaxed);
        let amended = match written {
            Ok(Some(amended)) if drift >= Drift::Description => {
                tracing::warn!(stream, id, was = current.whose(), "updated the stream");
                amended
            }
            Ok(Some(amended)) => {
                tracing::info!(stream, id, "updated the stream");
                amended
            }
            // The transmitter will get to it later.
            Ok(None) if drift >= Drift::Secret => {
                return Ok(Reconciled::as_it_is(current, drift));
            }
            Ok(None) => return Ok(self.settle(current)),
            Err(error) if error.is_unsupported() && drift == Drift::Secret => {
                return self.make_again(&current, error).await;
            }
            Err(error) if error.is_unsupported() => current,
            Err(error) if drift >= Drift::Secret || error.is_temporary() => return Err(error),
            Err(error) => {
                if drift != Drift::Unknown {
                    tracing::warn!(stream, id, %error, "cannot update the stream; delete it to have it made anew");
                }
                return Ok(self.settle(current));
            }
        };
        self.written_at = Some(Millis::now());
        if self.stream.drift(&amended) == Some(Drift::Delivery) {
            let otherwise = StreamError::Changed(amended.whose());
            return self.make_again(&amended, otherwise).await;
        }
        // The subjects that were added to it would be lost with it, and they matter more.
        let needs_subjects = amended.needs_subjects(&*self.stream.metadata().await?);
        if self.stream.forgoes_events(&amended) && !needs_subjects && self.may_make_again() {
            self.awaits_making_again = true;
            return Ok(Reconciled::Ours(amended));
        }
        Ok(self.settle(amended))
    }

    /// Whether the transmitter has ignored the secret in what we last wrote, or someone has changed
    /// it since. A SET from before that proves nothing, and nor does one from an earlier stream.
    fn is_pushed_with_a_stale_secret(&self, current: &Configuration) -> bool {
        let mut seen = self.stream.seen.lock();
        if self.settled.as_ref().map(|settled| &settled.stream_id) != Some(&current.stream_id) {
            seen.stale_secret_at = None;
        }
        seen.has_a_stale_secret_since(self.written_at.unwrap_or(self.started_at))
    }

    /// In a rollout of a new secret, the old replicas see a stale one too. Only the new may act at once.
    async fn mend_the_secret(&mut self, current: Configuration) -> Result<Reconciled, StreamError> {
        let seen = *self.stream.seen.lock();
        let wrote_in_vain = self.written_at.is_some_and(|written_at| {
            Millis::now().since(written_at) < FRESH && !seen.has_admitted_since(written_at)
        });
        if wrote_in_vain {
            return self.make_again(&current, StreamError::StaleSecret).await;
        }
        if self.must_bear_with_drift() {
            return Ok(Reconciled::Doubtful(current, StreamError::StaleSecret));
        }
        self.amend(current, Drift::Secret).await
    }

    /// A verification event has queued behind all that the stream held.
    async fn make_again_once_drained(
        &mut self,
        current: Configuration,
    ) -> Result<Reconciled, StreamError> {
        let is_drained = !self.stream.is_polled() || self.stream.seen.lock().is_drained;
        if is_drained && self.stream.health.vitals.shows(VERIFIED) {
            return self.make_again(&current, StreamError::NotTaken).await;
        }
        Ok(Reconciled::Ours(current))
    }

    fn may_make_again(&self) -> bool {
        let seen = *self.stream.seen.lock();
        self.made_again_at
            .is_none_or(|time| seen.has_admitted_since(time))
    }

    /// `why` is what stays wrong if that has been tried already.
    async fn make_again(
        &mut self,
        current: &Configuration,
        why: StreamError,
    ) -> Result<Reconciled, StreamError> {
        if !self.may_make_again() {
            return Ok(Reconciled::Misdirected(why));
        }
        // A paused stream holds events, and a new one would be enabled against someone's decision.
        self.stream.check_enabled(current).await?;
        let id = current.stream_id.as_deref();
        tracing::warn!(stream = self.stream.name(), id, %why, "making the stream again");
        // Fails before anything is deleted, if no stream could be made in its place.
        self.stream
            .declaration(&*self.stream.metadata().await?, None)?;
        self.stream.delete(id).await?;
        self.made_again_at = Some(Millis::now());
        let created = self.create().await?;
        Ok(self.settle(created))
    }

    fn is_settled(&self, current: &Configuration) -> bool {
        let is_the_same = self.settled.as_ref().is_some_and(|settled| {
            settled.delivery == current.delivery
                && settled.events_requested == current.events_requested
                && settled.description == current.description
        });
        is_the_same && !self.stream.lacks_verifications(current)
    }

    fn settle(&mut self, current: Configuration) -> Reconciled {
        self.drifting_since = None;
        self.awaits_making_again = false;
        self.settled = Some(current.clone());
        // The transmitter pushes what we would poll, or the other way round.
        if current.delivery.is_push() == self.stream.is_polled() {
            return Reconciled::as_it_is(current, Drift::Delivery);
        }
        Reconciled::Ours(current)
    }
}

impl Reconciled {
    fn as_it_is(current: Configuration, drift: Drift) -> Self {
        match drift {
            Drift::Delivery => Self::Misdirected(StreamError::Changed(current.whose())),
            Drift::Secret | Drift::Description => {
                let doubt = StreamError::Changed(current.whose());
                Self::Doubtful(current, doubt)
            }
            Drift::Unknown | Drift::Request => Self::Ours(current),
        }
    }
}
