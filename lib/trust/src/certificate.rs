//! Recognizing a caller by its TLS certificate.

use std::sync::Arc;

use axum::http::request::Parts;
use rustls::{
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName},
    server::ParsedCertificate,
};

/// The caller's TLS certificate, which the listener has verified. It is an extension of the request.
#[derive(Clone)]
pub struct PeerCertificate(pub Arc<CertificateDer<'static>>);

/// Whether the request came with a certificate for `name`. Without a name, it never did.
pub(crate) fn is_certified(request: &Parts, name: Option<&str>) -> bool {
    let (Some(PeerCertificate(der)), Some(name)) = (request.extensions.get(), name) else {
        return false;
    };
    match (
        ParsedCertificate::try_from(&**der),
        ServerName::try_from(name),
    ) {
        (Ok(certificate), Ok(name)) => verify_server_name(&certificate, &name).is_ok(),
        _ => false,
    }
}
