//! Where Redis is and how to log in, parsed from the configuration.

use redis::{
    ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, ProtocolVersion,
    RedisConnectionInfo, RedisResult, TlsCertificates,
};
use rescind_schemas::{
    Secret,
    setup::{Mistake, MistakeKind, Mistakes},
};

use super::{dialer::Dialer, sentinel::Sentinels};
use crate::{Config, config::Tls};

pub(crate) struct Endpoints {
    pub(super) shape: Shape,
    pub(super) dialer: Dialer,
}

/// How the deployment is laid out, with the addresses to begin at.
pub(super) enum Shape {
    Single(ConnectionAddr),
    Sentinel(Sentinels),
    Cluster(Vec<ConnectionAddr>),
}

/// The one of `url`, `sentinels` and `cluster_nodes` that is given.
struct Servers {
    key: &'static str,
    /// At least one.
    all: Vec<ConnectionInfo>,
}

#[derive(Debug, thiserror::Error)]
enum BrokenRule {
    #[error("give only one of url, sentinels and cluster_nodes")]
    SeveralShapes,
    #[error("mixes redis:// and rediss://")]
    MixedSchemes,
    #[error("applies only with rediss:// in {0}")]
    TlsUnused(&'static str),
    #[error("holds a certificate or a key that is not valid PEM")]
    InvalidPem,
}

impl Endpoints {
    pub fn new(config: &Config) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        check_sentinel_keys(config, &mut mistakes);
        let Some(servers) = mistakes.note(Servers::parse(config)) else {
            return Err(mistakes);
        };
        let certificates = mistakes.note(servers.certificates(config.tls.as_ref()));

        // A sentinel's URL holds that sentinel's own login.
        let in_url = if config.sentinels.is_empty() {
            servers.all[0].redis_settings().clone()
        } else {
            Default::default()
        };
        let login = log_in(in_url, config.username.as_deref(), config.password.as_ref());
        if login.username().is_some() && login.password().is_none() {
            mistakes.add("password", MistakeKind::RequiredWith("a username"));
        }
        let dialer = Dialer {
            login,
            certificates: mistakes.finish_with(certificates)?,
        };
        let shape = Shape::new(config, servers.all, &dialer)
            .map_err(|_| Mistake::new("tls", BrokenRule::InvalidPem))?;
        Ok(Self { shape, dialer })
    }
}

impl Shape {
    /// It fails if no client can be made with the dialer's certificates.
    fn new(config: &Config, servers: Vec<ConnectionInfo>, dialer: &Dialer) -> RedisResult<Self> {
        dialer.client(servers[0].clone())?;
        if let Some(service) = &config.sentinel_service {
            let mut sentinels = Vec::new();
            for server in servers {
                let password = config.sentinel_password.as_ref();
                let login = log_in(server.redis_settings().clone(), None, password);
                sentinels.push(dialer.client(server.set_redis_settings(login))?);
            }
            return Ok(Self::Sentinel(Sentinels::new(sentinels, service)));
        }
        if config.url.is_some() {
            return Ok(Self::Single(servers[0].addr().clone()));
        }
        let addresses = servers.iter().map(|server| server.addr().clone());
        Ok(Self::Cluster(addresses.collect()))
    }
}

impl Servers {
    fn parse(config: &Config) -> Result<Self, Mistake> {
        let (key, urls) = match (
            &config.url,
            &config.sentinels[..],
            &config.cluster_nodes[..],
        ) {
            (None, [], []) => {
                let redis = r#"kind = "redis", or else sentinels or cluster_nodes"#;
                return Err(Mistake::new("url", MistakeKind::RequiredWith(redis)));
            }
            (Some(url), [], []) => ("url", std::slice::from_ref(url)),
            (None, urls, []) => ("sentinels", urls),
            (None, [], urls) => ("cluster_nodes", urls),
            _ => return Err(Mistake::new("url", BrokenRule::SeveralShapes)),
        };
        match urls.iter().map(parse_url).collect() {
            Some(all) => Ok(Self { key, all }),
            None => {
                let form = "a URL such as redis://host:6379 or rediss://host:6379";
                Err(Mistake::new(key, MistakeKind::Expected(form)))
            }
        }
    }

    /// `None` without TLS.
    fn certificates(&self, tls: Option<&Tls>) -> Result<Option<TlsCertificates>, Mistakes> {
        let is_tls =
            |server: &&ConnectionInfo| matches!(server.addr(), ConnectionAddr::TcpTls { .. });
        let with_tls = self.all.iter().filter(is_tls).count();
        if with_tls == self.all.len() {
            let certificates = certificates(&tls.cloned().unwrap_or_default());
            return certificates.map(Some).map_err(|found| found.under("tls"));
        }
        if with_tls > 0 {
            return Err(Mistake::new(self.key, BrokenRule::MixedSchemes).into());
        }
        if tls.is_some() {
            return Err(Mistake::new("tls", BrokenRule::TlsUnused(self.key)).into());
        }
        Ok(None)
    }
}

/// Refuses a fragment, by which the library would skip the check of certificates.
fn parse_url(url: &Secret) -> Option<ConnectionInfo> {
    let url = redis::parse_redis_url(url.expose())?;
    if !matches!(url.scheme(), "redis" | "rediss") || url.fragment().is_some() {
        return None;
    }
    url.into_connection_info().ok()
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

fn check_sentinel_keys(config: &Config, mistakes: &mut Mistakes) {
    if !config.sentinels.is_empty() {
        if config.sentinel_service.is_none() {
            mistakes.add("sentinel_service", MistakeKind::RequiredWith("sentinels"));
        }
        return;
    }
    if config.sentinel_service.is_some() {
        mistakes.add("sentinel_service", MistakeKind::Needs("sentinels"));
    }
    if config.sentinel_password.is_some() {
        mistakes.add("sentinel_password", MistakeKind::Needs("sentinels"));
    }
}

fn certificates(tls: &Tls) -> Result<TlsCertificates, Mistakes> {
    let mut mistakes = Mistakes::default();
    let mut client_tls = None;
    match (&tls.certificate, &tls.key) {
        (None, None) => {}
        (Some(_), None) => mistakes.add("key", MistakeKind::RequiredWith("certificate")),
        (None, Some(_)) => mistakes.add("certificate", MistakeKind::RequiredWith("key")),
        (Some(certificate), Some(key)) => {
            let certificate =
                mistakes.note(pem("certificate", certificate.expose(), "CERTIFICATE"));
            let key = mistakes.note(pem("key", key.expose(), "PRIVATE KEY"));
            if let (Some(client_cert), Some(client_key)) = (certificate, key) {
                client_tls = Some(ClientTlsConfig {
                    client_cert,
                    client_key,
                });
            }
        }
    }
    let ca = tls.ca.as_deref();
    let root_cert = ca.and_then(|ca| mistakes.note(pem("ca", ca, "CERTIFICATE")));
    mistakes.finish()?;
    Ok(TlsCertificates {
        client_tls,
        root_cert,
    })
}

fn pem(key: &'static str, text: &str, label: &str) -> Result<Vec<u8>, Mistake> {
    if !text.contains(&format!("{label}-----")) {
        return Err(Mistake::new(key, MistakeKind::NotPem(key)));
    }
    Ok(text.as_bytes().to_vec())
}
