//! The keys that `[ingest]`, `[gate]` and `[admin]` share.

use std::{
    net::{Ipv4Addr, SocketAddr},
    num::NonZeroU32,
};

use rescind_schemas::{Span, setup::Mistake};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;

use super::tls::TlsConfig;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ListenerConfig {
    listen: Option<SocketAddr>,
    tls: Option<TlsConfig>,
    pub(super) max_connections: NonZeroU32,
    pub(super) max_requests: NonZeroU32,
    /// How long a connection may go without a request, and a request may take to arrive.
    pub(super) client_timeout: Span,
}

/// A listener's keys, with what goes without saying for that listener.
pub struct ListenerSettings {
    /// That of its section.
    pub name: &'static str,
    pub(super) address: SocketAddr,
    pub(super) config: ListenerConfig,
    /// A body that states a greater length is refused unread. The gate has none: a check may come with any body.
    pub max_body: Option<usize>,
}

impl Default for ListenerConfig {
    fn default() -> Self {
        let limit = |limit| NonZeroU32::new(limit).unwrap_or(NonZeroU32::MIN);
        Self {
            listen: None,
            tls: None,
            max_connections: limit(8192),
            max_requests: limit(2048),
            client_timeout: Span::seconds(30),
        }
    }
}

impl ListenerSettings {
    pub fn new(name: &'static str, default_port: u16, config: ListenerConfig) -> Self {
        Self {
            name,
            address: config
                .listen
                .unwrap_or((Ipv4Addr::LOCALHOST, default_port).into()),
            config,
            max_body: None,
        }
    }

    /// Where a command on the same host finds it.
    pub fn local_url(&self) -> String {
        let mut address = self.address;
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let scheme = if self.config.tls.is_some() {
            "https"
        } else {
            "http"
        };
        format!("{scheme}://{address}")
    }

    /// `None` without TLS. It demands the private key.
    pub fn acceptor(&self) -> Result<Option<TlsAcceptor>, Mistake> {
        let acceptor = self.config.tls.as_ref().map(TlsConfig::acceptor);
        acceptor
            .transpose()
            .map_err(|mistake| mistake.under("tls").under(self.name))
    }
}
