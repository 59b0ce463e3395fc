//! Asking the sentinels which server is the primary.

use std::time::Duration;

use futures_util::future::join_all;
use redis::{Client, aio::MultiplexedConnection};
use tokio::time::timeout;

use super::dialer::connect;
use crate::Error;

const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Sentinels {
    sentinels: Vec<Sentinel>,
    service: String,
}

struct Sentinel {
    client: Client,
    connection: Option<MultiplexedConnection>,
}

impl Sentinels {
    pub fn new(clients: Vec<Client>, service: &str) -> Self {
        let sentinels = clients
            .into_iter()
            .map(|client| Sentinel {
                client,
                connection: None,
            })
            .collect();
        Self {
            sentinels,
            service: service.into(),
        }
    }

    /// The host and port that most of them name, since one that is cut off goes on naming the old
    /// primary.
    pub async fn primary(&mut self) -> Result<(String, u16), Error> {
        let answers = join_all(
            self.sentinels
                .iter_mut()
                .map(|sentinel| sentinel.primary(&self.service)),
        )
        .await;
        let votes = |answer: &Result<(String, u16), Error>| {
            let Ok(primary) = answer else { return 0 };
            answers
                .iter()
                .flatten()
                .filter(|named| *named == primary)
                .count()
        };
        match answers.iter().max_by_key(|answer| votes(answer)) {
            Some(answer) => answer.clone(),
            None => Err(Error::Unavailable("no sentinel".into())),
        }
    }
}

impl Sentinel {
    async fn primary(&mut self, service: &str) -> Result<(String, u16), Error> {
        let asking = async {
            // Put back only once it has answered.
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => connect(&self.client).await?,
            };
            let mut command = redis::cmd("SENTINEL");
            let answer = command
                .arg("GET-MASTER-ADDR-BY-NAME")
                .arg(service)
                .query_async(&mut connection)
                .await?;
            self.connection = Some(connection);
            Ok(answer)
        };
        let problem = match timeout(PATIENCE, asking).await {
            Ok(Ok(Some(primary))) => return Ok(primary),
            Ok(Ok(None)) => format!("it knows no service {service:?}"),
            Ok(Err::<_, redis::RedisError>(error)) => error.to_string(),
            Err(_) => format!("no answer within {PATIENCE:?}"),
        };
        Err(Error::Unavailable(format!(
            "the sentinel at {}: {problem}",
            self.client.get_connection_info().addr()
        )))
    }
}
