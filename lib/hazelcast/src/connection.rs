//! One logged-in, pipelined connection to one member.
//!
//! Many calls share it at once. Each request carries a *correlation id*, which its answer repeats.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::codec::FramedRead;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::frame::{Message, MessageDecoder};
use crate::limits::MAX_MESSAGE_BYTES;
use crate::reply::{self, View, Welcome};
use crate::request::Request;
use crate::{Config, Error};

const PROTOCOL_PREAMBLE: &[u8] = b"CP2";
/// Requests that may wait for the socket, and so the most that share one write.
const OUTBOX_REQUESTS: usize = 256;
/// No call has this id, so the answers to heartbeats are dropped.
const HEARTBEAT_CORRELATION: i64 = 0;
const HEARTBEATS_PER_TIMEOUT: u32 = 5;

/// Dropping it closes the socket.
pub(crate) struct Connection {
    outbox: mpsc::Sender<Vec<u8>>,
    inbox: Arc<Inbox>,
    next_correlation: AtomicI64,
    stop: CancellationToken,
    _stop_on_drop: DropGuard,
}

/// Where the answer to one call goes.
type Caller = oneshot::Sender<Result<Message, Error>>;
/// By correlation id.
type Waiting = HashMap<i64, Caller>;

/// Where the socket's task leaves what it reads.
struct Inbox {
    /// The calls that wait for an answer, or why the connection closed.
    waiting: Mutex<Result<Waiting, Error>>,
    view: Mutex<View>,
    changed: Arc<Notify>,
}

impl Connection {
    /// Connects and logs in. `changed` is notified when the connection closes or learns something about the cluster.
    pub async fn open(
        address: &str,
        config: &Config,
        client: uuid::Uuid,
        changed: Arc<Notify>,
    ) -> Result<(Self, Welcome), Error> {
        let opening = async {
            let mut socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            socket.write_all(PROTOCOL_PREAMBLE).await?;
            let connection = Self::start(socket, config.silence_timeout, changed);
            let login = Request::authenticate(config, client);
            let welcome = Welcome::read(&connection.call(&login).await?)?;
            tokio::spawn(send_heartbeats(
                connection.outbox.clone(),
                config.silence_timeout / HEARTBEATS_PER_TIMEOUT,
            ));
            Ok((connection, welcome))
        };
        timeout(config.silence_timeout, opening)
            .await
            .unwrap_or(Err(Error::Timeout))
    }

    fn start(mut socket: TcpStream, silence: Duration, changed: Arc<Notify>) -> Self {
        let (outbox, requests) = mpsc::channel(OUTBOX_REQUESTS);
        let inbox = Arc::new(Inbox {
            waiting: Mutex::new(Ok(Waiting::new())),
            view: Mutex::default(),
            changed,
        });
        let stop = CancellationToken::new();
        tokio::spawn({
            let inbox = inbox.clone();
            let stop = stop.clone();
            async move {
                let (reader, writer) = socket.split();
                let Err(reason) = tokio::select! {
                    failed = inbox.fill_from(reader, silence) => failed,
                    failed = write_requests(writer, requests) => failed,
                    () = stop.cancelled() => Err(closed()),
                };
                inbox.close(reason);
            }
        });
        Self {
            outbox,
            inbox,
            next_correlation: AtomicI64::new(1),
            _stop_on_drop: stop.clone().drop_guard(),
            stop,
        }
    }

    /// Sends `request` and waits for its answer. The caller sets the deadline, by dropping the future.
    pub async fn call(&self, request: &Request) -> Result<Message, Error> {
        let correlation = self.next_correlation.fetch_add(1, Ordering::Relaxed);
        let bytes = request.encode(correlation);
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(Error::TooLarge);
        }
        let (sender, answer) = oneshot::channel();
        self.inbox.register(correlation, sender)?;
        let _forget = ForgetOnDrop {
            inbox: &self.inbox,
            correlation,
        };
        // If the socket's task has ended, the answer says why.
        let _ = self.outbox.send(bytes).await;
        let message = answer.await.map_err(|_| closed())??;
        match message.kind {
            reply::ERROR => Err(reply::error(&message)?),
            kind if kind == request.response_kind() => Ok(message),
            _ => Err(Error::Protocol("a response is of the wrong kind")),
        }
    }

    /// What this member has said about the cluster, once asked to with `Request::watch_cluster`.
    pub fn view(&self) -> View {
        self.inbox.view.lock().clone()
    }

    /// Why the connection closed, if it has.
    pub fn failure(&self) -> Option<Error> {
        self.inbox.waiting.lock().as_ref().err().cloned()
    }

    /// Closes the socket and fails the calls that wait on it.
    pub fn close(&self) {
        self.inbox.close(closed());
        self.stop.cancel();
    }
}

impl Inbox {
    async fn fill_from(
        &self,
        reader: ReadHalf<'_>,
        silence: Duration,
    ) -> Result<Infallible, Error> {
        let mut messages = FramedRead::new(reader, MessageDecoder::default());
        loop {
            let message = timeout(silence, messages.next())
                .await
                .map_err(|_| Error::Disconnected(format!("the member was silent for {silence:?}")))?
                .ok_or_else(|| Error::Disconnected("the member closed it".into()))??;
            if message.is_event {
                self.view.lock().apply(&message)?;
                self.changed.notify_one();
            } else if let Some(caller) = self.take(message.correlation) {
                let _ = caller.send(Ok(message));
            }
        }
    }

    /// Fails if the connection has closed, since then no answer would come.
    fn register(&self, correlation: i64, caller: Caller) -> Result<(), Error> {
        let mut waiting = self.waiting.lock();
        let callers = waiting.as_mut().map_err(|reason| reason.clone())?;
        callers.insert(correlation, caller);
        Ok(())
    }

    fn take(&self, correlation: i64) -> Option<Caller> {
        self.waiting.lock().as_mut().ok()?.remove(&correlation)
    }

    fn close(&self, reason: Error) {
        let waiting = std::mem::replace(&mut *self.waiting.lock(), Err(reason.clone()));
        for (_, caller) in waiting.into_iter().flatten() {
            let _ = caller.send(Err(reason.clone()));
        }
        self.changed.notify_one();
    }
}

/// Keeps calls that were given up from piling up.
struct ForgetOnDrop<'a> {
    inbox: &'a Inbox,
    correlation: i64,
}

impl Drop for ForgetOnDrop<'_> {
    fn drop(&mut self) {
        self.inbox.take(self.correlation);
    }
}

async fn write_requests(
    mut writer: WriteHalf<'_>,
    mut requests: mpsc::Receiver<Vec<u8>>,
) -> Result<Infallible, Error> {
    let mut batch = Vec::new();
    while requests.recv_many(&mut batch, OUTBOX_REQUESTS).await > 0 {
        writer.write_all(&batch.concat()).await?;
        batch.clear();
    }
    Err(closed())
}

async fn send_heartbeats(outbox: mpsc::Sender<Vec<u8>>, period: Duration) {
    while timeout(period, outbox.closed()).await.is_err() {
        let _ = outbox
            .send(Request::ping().encode(HEARTBEAT_CORRELATION))
            .await;
    }
}

fn closed() -> Error {
    Error::Disconnected("the client closed it".into())
}
