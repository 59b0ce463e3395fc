//! TLS on a listener.

use std::sync::Arc;

use rescind_schemas::Secret;
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;

/// Each as PEM.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    certificate: String,
    /// Only the role that listens here needs it.
    key: Option<Secret>,
    /// The authority whose client certificates count.
    client_ca: Option<String>,
    #[serde(default)]
    require_client_certificate: bool,
}

impl TlsConfig {
    /// An error starts with the key under `tls` that is wrong.
    pub fn acceptor(&self) -> Result<TlsAcceptor, String> {
        let chain =
            certificates(&self.certificate).ok_or("certificate: holds no PEM certificate")?;
        let key = self
            .key
            .as_ref()
            .and_then(|key| PrivateKeyDer::from_pem_slice(key.expose().as_bytes()).ok());
        let key = key.ok_or("key: is missing, or holds no PEM private key")?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = match &self.client_ca {
            None if self.require_client_certificate => return Err("client_ca: is required".into()),
            None => WebPkiClientVerifier::no_client_auth(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(pem).unwrap_or_default());
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
                let verifier = if self.require_client_certificate {
                    verifier
                } else {
                    verifier.allow_unauthenticated()
                };
                verifier
                    .build()
                    .map_err(|_| "client_ca: holds no PEM certificate")?
            }
        };
        let config =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key);
        let mut config =
            config.map_err(|error| format!("key: does not fit the certificate: {error}"))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}

fn certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
}
