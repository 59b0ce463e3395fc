//! Where Redis is and how to log in, parsed from the configuration.

use redis::{
    Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion,
    RedisConnectionInfo, RedisResult, TlsCertificates, io::tcp::TcpSettings,
};
use rescind_schemas::Secret;

use super::sentinel::Sentinels;
use crate::{Config, config::Tls};

pub(crate) struct Endpoints {
    pub(super) shape: Shape,
    pub(super) dialer: Dialer,
}

pub(super) enum Shape {
    Single(ConnectionAddr),
    Sentinel(Sentinels),
    Cluster(Vec<ConnectionAddr>),
}

/// How to reach a server whose address is learned later.
pub(super) struct Dialer {
    pub login: RedisConnectionInfo,
    /// `None` without TLS.
    pub certificates: Option<TlsCertificates>,
}

impl Endpoints {
    /// An error starts with the key, and repeats no value.
    pub fn new(config: &Config) -> Result<Self, String> {
        let (key, urls) = match (
            &config.url,
            &config.sentinels[..],
            &config.cluster_nodes[..],
        ) {
            (None, [], []) => {
                return Err(
                    r#"url: is required with kind = "redis", or else sentinels or cluster_nodes"#
                        .into(),
                );
            }
            (Some(url), [], []) => ("url", std::slice::from_ref(url)),
            (None, urls, []) => ("sentinels", urls),
            (None, [], urls) => ("cluster_nodes", urls),
            _ => return Err("url: give only one of url, sentinels and cluster_nodes".into()),
        };
        let servers: Option<Vec<_>> = urls.iter().map(parse_url).collect();
        let servers = servers.ok_or(format!(
            "{key}: expected a URL such as redis://host:6379 or rediss://host:6379"
        ))?;
        let is_tls =
            |server: &ConnectionInfo| matches!(server.addr(), ConnectionAddr::TcpTls { .. });
        let certificates = match (
            servers.iter().filter(|server| is_tls(server)).count(),
            &config.tls,
        ) {
            (0, None) => None,
            (0, Some(_)) => return Err(format!("tls: applies only with rediss:// in {key}")),
            (count, tls) if count == servers.len() => {
                Some(certificates(&tls.clone().unwrap_or_default())?)
            }
            _ => return Err(format!("{key}: mixes redis:// and rediss://")),
        };

        // A sentinel's URL holds that sentinel's own login.
        let in_url = if config.sentinels.is_empty() {
            servers[0].redis_settings().clone()
        } else {
            Default::default()
        };
        let login = log_in(in_url, config.username.as_deref(), config.password.as_ref());
        if login.username().is_some() && login.password().is_none() {
            return Err("password: is required with a username".into());
        }
        let dialer = Dialer {
            login,
            certificates,
        };
        let unusable = |_| "tls: holds a certificate or a key that is not valid PEM".to_owned();
        dialer.client(servers[0].clone()).map_err(unusable)?;

        let shape = match (config.sentinels.is_empty(), &config.sentinel_service) {
            (false, None) => return Err("sentinel_service: is required with sentinels".into()),
            (false, Some(service)) => {
                let client = |server: ConnectionInfo| {
                    let login = log_in(
                        server.redis_settings().clone(),
                        None,
                        config.sentinel_password.as_ref(),
                    );
                    dialer
                        .client(server.set_redis_settings(login))
                        .map_err(unusable)
                };
                let sentinels = servers.into_iter().map(client).collect::<Result<_, _>>()?;
                Shape::Sentinel(Sentinels::new(sentinels, service))
            }
            (true, Some(_)) => return Err("sentinel_service: applies only with sentinels".into()),
            _ if config.sentinel_password.is_some() => {
                return Err("sentinel_password: applies only with sentinels".into());
            }
            _ if config.url.is_some() => Shape::Single(servers[0].addr().clone()),
            _ => Shape::Cluster(servers.iter().map(|server| server.addr().clone()).collect()),
        };
        Ok(Self { shape, dialer })
    }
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

/// Refuses a fragment, by which the library would skip the check of certificates.
fn parse_url(url: &Secret) -> Option<ConnectionInfo> {
    let url = redis::parse_redis_url(url.expose())?;
    (matches!(url.scheme(), "redis" | "rediss") && url.fragment().is_none())
        .then_some(url)?
        .into_connection_info()
        .ok()
}

fn log_in(
    mut login: RedisConnectionInfo,
    username: Option<&str>,
    password: Option<&Secret>,
) -> RedisConnectionInfo {
    if let Some(username) = username {
        login = login.set_username(username);
    }
    if let Some(password) = password {
        login = login.set_password(password.expose());
    }
    login
        .set_protocol(ProtocolVersion::RESP2)
        .set_skip_set_lib_name()
}

fn certificates(tls: &Tls) -> Result<TlsCertificates, String> {
    let pem = |key: &str, text: &str, label: &str| match text.contains(&format!("{label}-----")) {
        true => Ok(text.as_bytes().to_vec()),
        false => Err(format!(
            "tls.{key}: expected a {} as PEM text; {key}_file takes a path",
            label.to_lowercase()
        )),
    };
    let client_tls = match (&tls.certificate, &tls.key) {
        (None, None) => None,
        (Some(_), None) => return Err("tls.key: is required with certificate".into()),
        (None, Some(_)) => return Err("tls.certificate: is required with key".into()),
        (Some(certificate), Some(key)) => Some(ClientTlsConfig {
            client_cert: pem("certificate", certificate.expose(), "CERTIFICATE")?,
            client_key: pem("key", key.expose(), "PRIVATE KEY")?,
        }),
    };
    Ok(TlsCertificates {
        client_tls,
        root_cert: tls
            .ca
            .as_deref()
            .map(|ca| pem("ca", ca, "CERTIFICATE"))
            .transpose()?,
    })
}
