//! Opening a connection to one Redis server, with the configured login and certificates.

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates, aio::MultiplexedConnection,
    io::tcp::TcpSettings,
};

/// How to reach a server whose address is learned later.
pub(super) struct Dialer {
    pub login: RedisConnectionInfo,
    /// `None` without TLS.
    pub certificates: Option<TlsCertificates>,
}

impl Dialer {
    pub fn address(&self, host: String, port: u16) -> ConnectionAddr {
        match self.certificates {
            Some(_) => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: false,
                tls_params: None,
            },
            None => ConnectionAddr::Tcp(host, port),
        }
    }

    pub fn server(&self, address: ConnectionAddr) -> RedisResult<ConnectionInfo> {
        Ok(address
            .into_connection_info()?
            .set_redis_settings(self.login.clone()))
    }

    pub fn client(&self, server: ConnectionInfo) -> RedisResult<Client> {
        let server = server.set_tcp_settings(Self::tcp());
        match &self.certificates {
            Some(certificates) => Client::build_with_tls(server, certificates.clone()),
            None => Client::open(server),
        }
    }

    pub fn tcp() -> TcpSettings {
        TcpSettings::default().set_nodelay(true)
    }
}

/// Without the library's timeouts, since each caller has a deadline of its own.
pub(super) async fn connect(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
}
