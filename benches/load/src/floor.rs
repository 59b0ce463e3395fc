//! The least that a gate could do.

use std::net::SocketAddr;

use axum::{Router, extract::State, http::StatusCode, routing::get, serve::ListenerExt};
use redis::aio::MultiplexedConnection;
use tokio::net::TcpListener;

#[derive(clap::Args)]
pub struct Floor {
    listen: SocketAddr,
    /// Read one key of this Redis for each request
    #[arg(long)]
    redis: Option<String>,
}

impl Floor {
    pub async fn run(self) -> anyhow::Result<()> {
        let handler = match self.redis {
            None => get(async || ()),
            Some(url) => get(read).with_state(
                redis::Client::open(url)?
                    .get_multiplexed_async_connection()
                    .await?,
            ),
        };
        let listener = TcpListener::bind(self.listen)
            .await?
            .tap_io(|stream| drop(stream.set_nodelay(true)));
        Ok(axum::serve(
            listener,
            Router::new().route("/v1/check", handler).with_state(()),
        )
        .await?)
    }
}

async fn read(State(mut redis): State<MultiplexedConnection>) -> StatusCode {
    match redis::cmd("GET")
        .arg("floor")
        .query_async::<Option<String>>(&mut redis)
        .await
    {
        Ok(_) => StatusCode::OK,
        Err(_) => StatusCode::SERVICE_UNAVAILABLE,
    }
}
