//! The management API (SSF 1.0 section 8): one method for each operation.

use std::{sync::Arc, time::Duration};

use reqwest::{Method, StatusCode};
use rescind_schemas::without_bom;
use rescind_trust::{Answer, Discovery, FetchError};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{Configuration, Metadata, Status, Stream, StreamError};

const DEADLINE: Duration = Duration::from_secs(10);
const CONFIGURATION: &str = "configuration_endpoint";
const STATUS: &str = "status_endpoint";

/// A stream's id, which older transmitters do without.
type Id<'a> = Option<&'a str>;

/// What a transmitter answers when it is asked for its streams.
pub(crate) enum Listing {
    All(Vec<Configuration>),
    /// One stream in place of a list, so there may be more.
    First(Box<Configuration>),
    NotOffered(StreamError),
}

impl Stream {
    /// Fetches the transmitter's metadata anew. The other operations use the last that was fetched.
    pub async fn discover(&self) -> Result<Arc<Metadata>, StreamError> {
        let document = self
            .transmitter
            .discover(&self.outbound, Discovery::Transmitter)
            .await?;
        let metadata = Arc::new(Metadata(document));
        *self.metadata.write() = Some(metadata.clone());
        Ok(metadata)
    }

    /// The streams that the transmitter shows our credential, ours or not, in the order of their ids.
    pub async fn list(&self) -> Result<Vec<Configuration>, StreamError> {
        match self.listing().await? {
            Listing::All(streams) => Ok(streams),
            Listing::First(stream) => Ok(vec![*stream]),
            Listing::NotOffered(error) => Err(error),
        }
    }

    /// Makes a stream as the configuration declares it, without looking whether there is one.
    pub async fn create(&self) -> Result<Configuration, StreamError> {
        let declaration = self.declaration(&*self.metadata().await?, None)?;
        let answer = self
            .tell(Method::POST, CONFIGURATION, None, declaration)
            .await?;
        self.configuration(&answer)
    }

    /// One stream's configuration. It fails if that names another issuer than the transmitter.
    pub async fn read(&self, id: Id<'_>) -> Result<Configuration, StreamError> {
        self.configuration(&self.ask(Method::GET, CONFIGURATION, id).await?)
    }

    /// Sets what the configuration declares, and reads the stream back. `None` if the transmitter
    /// will get to it later.
    pub async fn update(
        &self,
        current: &Configuration,
    ) -> Result<Option<Configuration>, StreamError> {
        self.write(Method::PATCH, current).await
    }

    /// As [`Self::update`], and clears what the configuration does not declare.
    pub async fn replace(
        &self,
        current: &Configuration,
    ) -> Result<Option<Configuration>, StreamError> {
        self.write(Method::PUT, current).await
    }

    /// Removes a stream, and with it the events that it still holds.
    pub async fn delete(&self, id: Id<'_>) -> Result<(), StreamError> {
        self.ask(Method::DELETE, CONFIGURATION, id).await.map(drop)
    }

    /// Whether a stream is enabled, paused or disabled.
    pub async fn status(&self, id: Id<'_>) -> Result<Status, StreamError> {
        parse(&self.ask(Method::GET, STATUS, id).await?)
    }

    /// Enables, pauses or disables a stream. `None` if the transmitter will get to it later.
    pub async fn set_status(
        &self,
        id: Id<'_>,
        status: &Status,
    ) -> Result<Option<Status>, StreamError> {
        let answer = self.tell(Method::POST, STATUS, id, json!(status)).await?;
        match answer.status {
            StatusCode::ACCEPTED => Ok(None),
            _ if answer.body.is_empty() => Ok(Some(status.clone())),
            _ => parse(&answer).map(Some),
        }
    }

    /// Has the transmitter send events about `subject`, a subject identifier. `verified` tells it
    /// whether the receiver has verified that subject.
    pub async fn add_subject(
        &self,
        id: Id<'_>,
        subject: &Value,
        verified: Option<bool>,
    ) -> Result<(), StreamError> {
        let body = json!({"subject": subject, "verified": verified});
        self.tell(Method::POST, "add_subject_endpoint", id, body)
            .await
            .map(drop)
    }

    /// Has the transmitter stop sending events about `subject`.
    pub async fn remove_subject(&self, id: Id<'_>, subject: &Value) -> Result<(), StreamError> {
        let body = json!({"subject": subject});
        self.tell(Method::POST, "remove_subject_endpoint", id, body)
            .await
            .map(drop)
    }

    /// Passes where the transmitter does not tell a stream's status.
    pub(crate) async fn check_enabled(&self, stream: &Configuration) -> Result<(), StreamError> {
        match self.status(stream.stream_id.as_deref()).await {
            Ok(status) if !status.is_enabled() => Err(StreamError::NotEnabled(status.described())),
            Err(error) if !error.is_unsupported() => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) async fn send_state(&self, id: Id<'_>, state: &str) -> Result<(), StreamError> {
        let body = json!({"state": state});
        self.tell(Method::POST, "verification_endpoint", id, body)
            .await
            .map(drop)
    }

    pub(crate) async fn listing(&self) -> Result<Listing, StreamError> {
        let listed: Value = match self.ask(Method::GET, CONFIGURATION, None).await {
            Err(error) if error.status() == Some(404) => return Ok(Listing::All(Vec::new())),
            Err(error) if matches!(error.status(), Some(405 | 501)) => {
                return Ok(Listing::NotOffered(error));
            }
            answer => parse(&answer?)?,
        };
        // Before SSF a receiver had one stream, without an id.
        let is_one_of_several = listed["stream_id"].is_string();
        let listed = match listed {
            Value::Array(streams) => streams,
            single => vec![single],
        };
        let mut streams = Vec::<Configuration>::new();
        for stream in listed {
            // An empty object stands for no stream.
            if stream.as_object().is_none_or(|members| !members.is_empty()) {
                streams.push(serde_json::from_value(stream).map_err(malformed)?);
            }
        }
        streams.sort_by(|a, b| a.stream_id.cmp(&b.stream_id));
        match streams.pop_if(|_| is_one_of_several) {
            Some(first) => Ok(Listing::First(first.into())),
            None => Ok(Listing::All(streams)),
        }
    }

    pub(crate) async fn metadata(&self) -> Result<Arc<Metadata>, StreamError> {
        let known = self.metadata.read().clone();
        match known {
            Some(metadata) => Ok(metadata),
            None => self.discover().await,
        }
    }

    async fn write(
        &self,
        method: Method,
        current: &Configuration,
    ) -> Result<Option<Configuration>, StreamError> {
        let id = current.stream_id.as_deref();
        // Where streams have no id, POST is the only way to write one.
        let method = if id.is_some() { method } else { Method::POST };
        let declaration = self.declaration(&*self.metadata().await?, Some(current))?;
        let answer = self.tell(method, CONFIGURATION, id, declaration).await?;
        if answer.status == StatusCode::ACCEPTED {
            return Ok(None);
        }
        // The answer may repeat what we asked for, and not what was stored.
        self.read(id).await.map(Some)
    }

    /// A call that names the stream in its query.
    async fn ask(
        &self,
        method: Method,
        endpoint: &'static str,
        id: Id<'_>,
    ) -> Result<Answer, StreamError> {
        let mut url = self.endpoint(endpoint).await?;
        if let Some(id) = id {
            url.query_pairs_mut().append_pair("stream_id", id);
        }
        self.call(method, &url, None, DEADLINE).await
    }

    /// A call that names the stream in its body.
    async fn tell(
        &self,
        method: Method,
        endpoint: &'static str,
        id: Id<'_>,
        mut body: Value,
    ) -> Result<Answer, StreamError> {
        body["stream_id"] = id.into();
        if let Some(members) = body.as_object_mut() {
            members.retain(|_, value| !value.is_null());
        }
        let url = self.endpoint(endpoint).await?;
        self.call(method, &url, Some(&body), DEADLINE).await
    }

    async fn endpoint(&self, member: &'static str) -> Result<url::Url, StreamError> {
        let metadata = self.metadata().await?;
        if !metadata.has(member) {
            return Err(StreamError::Unsupported(member));
        }
        Ok(self.outbound.endpoint_in(&metadata.0, member)?)
    }

    /// Parses a stream, and checks that it is this transmitter's.
    fn configuration(&self, answer: &Answer) -> Result<Configuration, StreamError> {
        let stream: Configuration = parse(answer)?;
        let is_theirs = match stream.iss.as_deref() {
            Some(iss) => self.transmitter.is_called(iss),
            None => !self.transmitter.config.strict,
        };
        if is_theirs {
            Ok(stream)
        } else {
            Err(StreamError::Issuer)
        }
    }
}

fn parse<T: DeserializeOwned>(answer: &Answer) -> Result<T, StreamError> {
    serde_json::from_slice(without_bom(&answer.body)).map_err(malformed)
}

/// Without serde's message, which may quote a secret.
fn malformed(_: serde_json::Error) -> StreamError {
    FetchError::new("the transmitter's answer is not the JSON that SSF defines").into()
}
