//! An open connection to the primary, or to each primary of a cluster.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use redis::{
    ConnectionAddr, ErrorKind, Pipeline, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo},
};

use super::dialer::{Dialer, connect};

/// Short, since a cluster's connection waits this long for each node that is frozen.
const CLUSTER_NODE_PATIENCE: Duration = Duration::from_secs(1);

/// Its calls have no deadline of their own.
#[derive(Clone)]
pub(super) enum Link {
    Single(MultiplexedConnection, Arc<ConnectionAddr>),
    Cluster(ClusterConnection),
}

/// One field of one primary's `INFO`.
pub(super) struct Info {
    pub address: String,
    /// `None` if the server does not tell.
    pub value: Option<String>,
}

impl Link {
    pub async fn single(dialer: &Dialer, address: ConnectionAddr) -> RedisResult<Self> {
        let client = dialer.client(dialer.server(address.clone())?)?;
        Ok(Self::Single(connect(&client).await?, address.into()))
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
        Ok(replies
            .into_iter()
            .map(|reply| self.refusal_as_error(reply))
            .collect())
    }

    /// The library hands a server's refusal of one command over as a value.
    fn refusal_as_error(&self, reply: RedisResult<Value>) -> RedisResult<Value> {
        let error = match reply {
            Ok(Value::ServerError(error)) => error,
            other => return other,
        };
        if error.code() == "MOVED" && matches!(self, Self::Single(..)) {
            let advice = "this is a cluster: name it by cluster_nodes, not url";
            return Err((ErrorKind::InvalidClientConfig, advice).into());
        }
        Err(error.into())
    }

    /// Asks each primary. `INFO` also works where `CONFIG` is turned off.
    pub async fn info(&mut self, section: &str, field: &str) -> RedisResult<Vec<Info>> {
        let command = redis::cmd("INFO").arg(section).take();
        let reports: Vec<(String, String)> = match self {
            Self::Single(connection, address) => {
                vec![(address.to_string(), command.query_async(connection).await?)]
            }
            Self::Cluster(connection) => {
                let primaries = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
                let reply = connection.route_command(command, primaries).await?;
                redis::from_redis_value(reply.extract_error()?)?
            }
        };
        let value = |report: &str| {
            report
                .lines()
                .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.into()))
        };
        Ok(reports
            .into_iter()
            .map(|(address, report)| Info {
                address,
                value: value(&report),
            })
            .collect())
    }
}
