//! Finding our stream at its transmitter.
//!
//! SSF has a transmitter list all streams of a credential. authentik shows only the first, which may
//! be another receiver's, and its older releases show none. Taking that for "no stream" would make a
//! new one at each look. But a verification event names its stream, and authentik sends one as soon
//! as a stream is made. So the journal remembers which streams have delivered to us.

use rescind_journal::Backwards;
use rescind_schemas::Topic;

use crate::{
    Configuration, Stream, StreamError, api::Listing, declaration::may_be_another_deployments,
    error::excerpt, health::VERIFIED,
};

/// So many stretches are the last few thousand outcomes of each partition.
const RECENT_STRETCHES: usize = 2;

/// The ids of the streams whose verification events the journal has, from the latest backwards.
/// A process reads the whole journal once at most, and after that only what is recent.
struct Recollection<'a> {
    stream: &'a Stream,
    /// `None` if there is no journal yet, or nothing more to read.
    outcomes: Option<Backwards>,
    stretches: usize,
    told: Vec<String>,
}

impl Stream {
    /// The stream that the configuration declares.
    pub async fn find(&self) -> Result<Configuration, StreamError> {
        let ours = self.ours(None, false).await?;
        ours.into_iter().next().ok_or(StreamError::NoStream)
    }

    /// Our streams, in the order of their ids. `known` counts as ours, whatever has become of it.
    /// Where the list is not whole, `with_duplicates` searches the journal even if one is found.
    pub(crate) async fn ours(
        &self,
        known: Option<&Configuration>,
        with_duplicates: bool,
    ) -> Result<Vec<Configuration>, StreamError> {
        let known_id = known.and_then(|known| known.stream_id.as_deref());
        let (mut ours, is_whole) = match self.listing().await? {
            Listing::All(streams) => (streams, true),
            Listing::First(stream) => (vec![*stream], false),
            Listing::NotOffered(_) => return Ok(Vec::from_iter(self.assume(known).await?)),
        };
        ours.retain(|stream| self.owns(stream) || stream.stream_id.as_deref() == known_id);
        // Even a whole list may be wrong, as when a proxy has answered it with 404.
        if let Some(id) = known_id
            && ours
                .iter()
                .all(|stream| stream.stream_id.as_deref() != known_id)
        {
            ours.extend(self.read_if_there(id).await?);
        }
        if !is_whole && (ours.is_empty() || with_duplicates) {
            ours.extend(self.recall_ours(ours.is_empty()).await?);
        }
        ours.sort_by(|a, b| a.stream_id.cmp(&b.stream_id));
        ours.dedup_by(|a, b| a.stream_id == b.stream_id);
        Ok(ours)
    }

    /// Fails if taking `stream` over could leave another deployment without events. One that has
    /// delivered to this journal is ours under an earlier declaration.
    pub(crate) async fn check_free(&self, stream: &Configuration) -> Result<(), StreamError> {
        if !may_be_another_deployments(stream) || self.has_heard_from(stream).await? {
            return Ok(());
        }
        Err(StreamError::Occupied {
            id: excerpt(stream.stream_id.as_deref().unwrap_or_default()),
            whose: stream.whose(),
        })
    }

    /// Whether the journal has a verification event of this stream.
    pub(crate) async fn has_heard_from(&self, stream: &Configuration) -> Result<bool, StreamError> {
        let mut recollection = Recollection::new(self).await?;
        while let Some(ids) = recollection.next().await? {
            if ids.iter().any(|id| stream.stream_id.as_ref() == Some(id)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A journal may be a copy of another deployment's, so each stream must still prove to be ours.
    async fn recall_ours(&self, until_found: bool) -> Result<Vec<Configuration>, StreamError> {
        let mut recollection = Recollection::new(self).await?;
        let mut ours = Vec::new();
        while let Some(ids) = recollection.next().await? {
            for id in ids {
                ours.extend(
                    self.read_if_there(&id)
                        .await?
                        .filter(|stream| self.owns(stream)),
                );
            }
            if !ours.is_empty() || !until_found {
                break;
            }
        }
        Ok(ours)
    }

    /// Where no stream can be read, the one that was heard last is taken to be as declared.
    async fn assume(
        &self,
        known: Option<&Configuration>,
    ) -> Result<Option<Configuration>, StreamError> {
        let mut assumed = known.cloned();
        // Only the answer to its creation tells where a stream is polled.
        if !self.is_polled() && !self.health.vitals.shows(VERIFIED) {
            let mut recollection = Recollection::new(self).await?;
            while let Some(ids) = recollection.next().await? {
                if let Some(latest) = ids.into_iter().next() {
                    assumed = Some(self.as_declared(latest));
                    break;
                }
            }
        }
        Ok(assumed.map(|stream| Configuration {
            is_assumed: true,
            ..stream
        }))
    }

    async fn read_if_there(&self, id: &str) -> Result<Option<Configuration>, StreamError> {
        match self.read(Some(id)).await {
            Err(error) if matches!(error.status(), Some(400 | 403 | 404 | 410)) => Ok(None),
            read => read.map(Some),
        }
    }
}

impl<'a> Recollection<'a> {
    async fn new(stream: &'a Stream) -> Result<Self, StreamError> {
        let outcomes = match stream.journal().await {
            Ok(journal) => Some(Backwards::new(journal, Topic::Outcomes).await?),
            Err(rescind_journal::Error::Unsafe(_)) => None,
            Err(error) => return Err(error.into()),
        };
        Ok(Self {
            stream,
            outcomes,
            stretches: 0,
            told: Vec::new(),
        })
    }

    /// Some more ids that it has not given before, the latest first.
    async fn next(&mut self) -> Result<Option<Vec<String>>, StreamError> {
        let Some(outcomes) = &mut self.outcomes else {
            return Ok(None);
        };
        if outcomes.is_at_the_start() {
            let _ = self.stream.ever_heard.set(self.told.clone());
            return Ok(None);
        }
        if self.stretches >= RECENT_STRETCHES
            && let Some(earlier) = self.stream.ever_heard.get()
        {
            self.outcomes = None;
            return Ok(Some(self.tell(earlier.clone())));
        }
        self.stretches += 1;
        let mut found = Vec::new();
        outcomes
            .read_stretch(|entry| found.extend(self.stream.verification_in(entry)))
            .await?;
        found.sort_by_key(|verification| verification.arrived_at);
        let ids = found.into_iter().rev().filter_map(|found| found.stream_id);
        Ok(Some(self.tell(ids.collect())))
    }

    fn tell(&mut self, ids: Vec<String>) -> Vec<String> {
        let known = self.told.len();
        for id in ids {
            if !self.told.contains(&id) {
                self.told.push(id);
            }
        }
        self.told[known..].to_vec()
    }
}
