//! An open connection to the primary, or to each primary of a cluster.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ErrorKind, Pipeline, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo},
};

use super::endpoints::Dialer;

/// Short, since a cluster's connection waits this long for each node that is frozen.
const CLUSTER_NODE_PATIENCE: Duration = Duration::from_secs(1);

/// Its calls have no deadline of their own.
#[derive(Clone)]
pub(super) enum Link {
    Single(MultiplexedConnection, Arc<ConnectionAddr>),
    Cluster(ClusterConnection),
}

impl Link {
    pub async fn single(dialer: &Dialer, address: ConnectionAddr) -> RedisResult<Self> {
        Ok(Self::Single(
            connect(&dialer.client(dialer.server(address.clone())?)?).await?,
            address.into(),
        ))
    }

    /// The library follows redirections while slots move.
    pub async fn cluster(dialer: &Dialer, seeds: &[ConnectionAddr]) -> RedisResult<Self> {
        let seeds = seeds
            .iter()
            .map(|seed| dialer.server(seed.clone()))
            .collect::<RedisResult<Vec<_>>>()?;
        let mut builder = ClusterClient::builder(seeds)
            .tcp_settings(Dialer::tcp())
            .connection_timeout(CLUSTER_NODE_PATIENCE)
            .retries(4)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if let Some(certificates) = &dialer.certificates {
            builder = builder.certs(certificates.clone());
        }
        Ok(Self::Cluster(
            builder.build()?.get_async_connection().await?,
        ))
    }

    /// A reply for each command. In a cluster they run in no particular order.
    pub async fn run(&mut self, pipeline: &Pipeline) -> RedisResult<Vec<RedisResult<Value>>> {
        let replies = match self {
            Self::Single(connection, _) => connection
                .send_packed_commands(pipeline, 0, pipeline.len())
                .await?
                .into_iter()
                .map(Ok)
                .collect(),
            Self::Cluster(connection) => {
                let calls = pipeline
                    .cmd_iter()
                    .map(|command| (connection.clone(), command));
                let calls = calls.map(|(mut connection, command)| async move {
                    connection.req_packed_command(command).await
                });
                join_all(calls.collect::<Vec<_>>()).await
            }
        };
        let refusal_as_error = |reply| match reply {
            Ok(Value::ServerError(error))
                if error.code() == "MOVED" && matches!(self, Self::Single(..)) =>
            {
                Err((
                    ErrorKind::InvalidClientConfig,
                    "this is a cluster: name it by cluster_nodes, not url",
                )
                    .into())
            }
            Ok(Value::ServerError(error)) => Err(error.into()),
            other => other,
        };
        Ok(replies.into_iter().map(refusal_as_error).collect())
    }

    /// Each primary's address, and one field of its `INFO`, which also works where `CONFIG` is turned off.
    pub async fn info(
        &mut self,
        section: &str,
        field: &str,
    ) -> RedisResult<Vec<(String, Option<String>)>> {
        let command = redis::cmd("INFO").arg(section).take();
        let reports: Vec<(String, String)> = match self {
            Self::Single(connection, address) => {
                vec![(address.to_string(), command.query_async(connection).await?)]
            }
            Self::Cluster(connection) => {
                let primaries = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
                redis::from_redis_value(
                    connection
                        .route_command(command, primaries)
                        .await?
                        .extract_error()?,
                )?
            }
        };
        let value = |report: &str| {
            report
                .lines()
                .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.into()))
        };
        Ok(reports
            .into_iter()
            .map(|(address, report)| (address, value(&report)))
            .collect())
    }
}

pub(super) async fn connect(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
}
