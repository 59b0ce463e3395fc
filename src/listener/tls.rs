//! TLS on a listener.

use std::sync::Arc;

use rescind_schemas::{
    Secret,
    setup::{Mistake, MistakeKind},
};
use rustls::{
    RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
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

#[derive(Debug, thiserror::Error)]
enum BrokenRule {
    #[error("holds no PEM certificate")]
    NoCertificate,
    #[error("is missing, or holds no PEM private key")]
    NoKey,
    #[error("does not fit the certificate: {0}")]
    ForeignKey(rustls::Error),
}

impl TlsConfig {
    pub fn acceptor(&self) -> Result<TlsAcceptor, Mistake> {
        let Some(chain) = certificates(&self.certificate) else {
            return Err(Mistake::new("certificate", BrokenRule::NoCertificate));
        };
        let pem = self.key.as_ref().map_or("", Secret::expose);
        let Ok(key) = PrivateKeyDer::from_pem_slice(pem.as_bytes()) else {
            return Err(Mistake::new("key", BrokenRule::NoKey));
        };
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| Mistake::new("", error))?
            .with_client_cert_verifier(self.client_verifier(provider)?)
            .with_single_cert(chain, key)
            .map_err(|error| Mistake::new("key", BrokenRule::ForeignKey(error)))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }

    fn client_verifier(
        &self,
        provider: Arc<CryptoProvider>,
    ) -> Result<Arc<dyn ClientCertVerifier>, Mistake> {
        let Some(pem) = &self.client_ca else {
            if self.require_client_certificate {
                return Err(Mistake::new("client_ca", MistakeKind::Required));
            }
            return Ok(WebPkiClientVerifier::no_client_auth());
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(pem).unwrap_or_default());
        let mut verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
        if !self.require_client_certificate {
            verifier = verifier.allow_unauthenticated();
        }
        verifier
            .build()
            .map_err(|_| Mistake::new("client_ca", BrokenRule::NoCertificate))
    }
}

fn certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
}
