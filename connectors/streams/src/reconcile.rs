//! Making the transmitter's stream the declared one.
//!
//! Replicas do so side by side, and agree without talking: of several streams, all keep the one
//! with the lowest id. A transmitter need not grant all that we ask for, so a replica *settles* for
//! what it got, and writes again only when the stream's delivery or events differ from that.

use tokio::time::Instant;

use crate::{Configuration, Stream, StreamError, declaration::Drift};

pub(crate) struct Reconciler<'a> {
    stream: &'a Stream,
    /// The stream as the transmitter has it when we have had our say, which need not be what we
    /// said.
    settled: Option<Configuration>,
    drifting_since: Option<Instant>,
}

/// What one round leaves at the transmitter.
pub(crate) struct Reconciled {
    pub current: Configuration,
    /// Whether its events come our way.
    pub is_delivered: bool,
}

impl Reconciled {
    fn delivered(current: Configuration) -> Self {
        Self {
            current,
            is_delivered: true,
        }
    }

    fn misdirected(current: Configuration) -> Self {
        Self {
            current,
            is_delivered: false,
        }
    }
}

impl<'a> Reconciler<'a> {
    pub fn new(stream: &'a Stream) -> Self {
        Self {
            stream,
            settled: None,
            drifting_since: None,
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
        let current = self.stream.read(listed.stream_id.as_deref()).await?;
        let drift = match self.stream.drift(&current) {
            Some(drift) if !self.is_settled(&current) => drift,
            _ => return Ok(Reconciled::delivered(self.settle(current))),
        };
        // A replica that has just started has the newest configuration. Any other gives a rollout
        // time to end it.
        let since = *self.drifting_since.get_or_insert_with(Instant::now);
        if self.settled.is_some() && since.elapsed() < self.stream.config.verify_every() {
            return Ok(Reconciled {
                current,
                is_delivered: drift != Drift::Delivery,
            });
        }
        match self.amend(&current, drift).await? {
            // The transmitter still pushes what we would poll, or the other way round.
            Some(amended) if amended.delivery.is_push() == self.stream.is_polled() => {
                Ok(Reconciled::misdirected(amended))
            }
            Some(amended) => Ok(Reconciled::delivered(self.settle(amended))),
            None if drift == Drift::Delivery => Ok(Reconciled::misdirected(current)),
            None => Ok(Reconciled::delivered(self.settle(current))),
        }
    }

    /// Replicas that found none at the same moment have each made one. All keep the one with the
    /// lowest id.
    async fn sole_stream(&self) -> Result<Option<Configuration>, StreamError> {
        let known = self.settled.as_ref().map(|settled| &settled.stream_id);
        let mut ours = self.stream.list().await?;
        ours.retain(|listed| self.stream.owns(listed) || known == Some(&listed.stream_id));
        ours.dedup_by(|a, b| a.stream_id == b.stream_id);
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
        match self.stream.create().await {
            Ok(created) => {
                let stream = self.stream.name();
                let id = created.stream_id.as_deref();
                match self.settled {
                    None => tracing::info!(stream, id, "created the stream"),
                    Some(_) => tracing::warn!(
                        stream,
                        id,
                        "created the stream again; events since its end are lost"
                    ),
                }
                let created = self.settle(created);
                Ok(self.sole_stream().await?.unwrap_or(created))
            }
            // The transmitter allows our credential one stream, so the one that it has is ours.
            Err(conflict) if conflict.status() == Some(409) => {
                if let Some(ours) = self.sole_stream().await? {
                    return Ok(ours);
                }
                match <[_; 1]>::try_from(self.stream.list().await?) {
                    Ok([only]) => Ok(only),
                    Err(_) => Err(conflict),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// `None` if the stream stays as it is, at least for now.
    async fn amend(
        &mut self,
        current: &Configuration,
        drift: Drift,
    ) -> Result<Option<Configuration>, StreamError> {
        let stream = self.stream.name();
        let id = current.stream_id.as_deref();
        let written = match self.stream.update(id).await {
            Err(error) if error.is_unsupported() => self.stream.replace(id).await,
            written => written,
        };
        match written {
            Ok(written) => {
                tracing::info!(stream, id, "updated the stream");
                Ok(written)
            }
            // Deleting loses what the stream holds, so it is only for one that is of no use as it
            // is.
            Err(error) if error.is_unsupported() && drift == Drift::Delivery => {
                let metadata = self.stream.discover().await?;
                // Fails before anything is deleted, if no stream could be made in its place.
                self.stream.declaration(&metadata)?;
                self.stream.delete(id).await?;
                self.create().await.map(Some)
            }
            Err(error) if drift == Drift::Delivery || error.is_temporary() => Err(error),
            Err(error) => {
                if drift == Drift::Request {
                    tracing::warn!(stream, id, %error, "cannot update the stream; delete it to have it made anew");
                }
                Ok(None)
            }
        }
    }

    fn is_settled(&self, current: &Configuration) -> bool {
        self.settled.as_ref().is_some_and(|settled| {
            settled.delivery == current.delivery
                && settled.events_requested == current.events_requested
        })
    }

    fn settle(&mut self, current: Configuration) -> Configuration {
        self.drifting_since = None;
        self.settled.insert(current).clone()
    }
}
