//! Why a call to another party gave nothing usable, and what would mend that.

use std::{error::Error, fmt::Display, io};

use rustls::CertificateError;
use url::Url;

/// Why a call to another party gave nothing usable. It names a URL without its query or
/// credentials, and never quotes a body.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{why}")]
pub struct FetchError {
    why: String,
    is_outage: bool,
    obstacle: Option<Obstacle>,
}

/// What kept a connection from being made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Obstacle {
    UnknownName,
    Unreachable,
    ProxyUnreachable,
    ProxyRefuses,
    ProxyWantsLogin,
    NoTls,
    UnknownAuthority,
    AuthorityAsServer,
    OutOfDate,
    OtherName,
    OtherCertificateFlaw,
}

impl FetchError {
    /// A failure that is no outage. `why` must hold no secret.
    pub fn new(why: impl Into<String>) -> Self {
        Self {
            why: why.into(),
            is_outage: false,
            obstacle: None,
        }
    }

    /// As [`Self::new`], led by the origin and path of `url`.
    pub fn at(url: &Url, why: impl Display) -> Self {
        let origin = url.origin().ascii_serialization();
        Self::new(format!("{origin}{}: {why}", url.path()))
    }

    /// The same without the path of `url`, which may be a secret.
    pub fn without_path(self, url: &Url) -> Self {
        let origin = url.origin().ascii_serialization();
        let with_path = format!("{origin}{}", url.path());
        Self {
            why: self.why.replace(&with_path, &origin),
            ..self
        }
    }

    /// Whether the party was unreachable or failing, as against answering no.
    pub fn is_outage(&self) -> bool {
        self.is_outage
    }

    /// What to do, if no connection could be made.
    pub fn remedy(&self) -> Option<&'static str> {
        self.obstacle.map(Obstacle::remedy)
    }

    pub(crate) fn outage(url: &Url, why: impl Display) -> Self {
        Self {
            is_outage: true,
            ..Self::at(url, why)
        }
    }

    /// A request was sent, or was about to be, and no whole answer came.
    pub(crate) fn in_transit(url: &Url, error: reqwest::Error) -> Self {
        let error = error.without_url();
        Self {
            obstacle: error.is_connect().then(|| Obstacle::of(&error)),
            ..Self::outage(url, causes(&error))
        }
    }
}

impl Obstacle {
    fn of(error: &reqwest::Error) -> Self {
        let mut next: Option<&(dyn Error + 'static)> = Some(error);
        while let Some(cause) = next {
            if let Some(tls) = cause.downcast_ref::<rustls::Error>() {
                return Self::of_tls(tls);
            }
            // The HTTP client keeps the types of these two private, so only their words tell.
            let words = cause.to_string();
            if let Some(refusal) = words.strip_prefix("tunnel error: ") {
                return Self::of_proxy(refusal);
            }
            if words.starts_with("dns error") {
                return Self::UnknownName;
            }
            // An I/O error's `source` skips the error that it wraps.
            next = match cause.downcast_ref().and_then(io::Error::get_ref) {
                Some(wrapped) => Some(wrapped),
                None => cause.source(),
            };
        }
        Self::Unreachable
    }

    fn of_proxy(refusal: &str) -> Self {
        match refusal {
            "proxy authorization required" => Self::ProxyWantsLogin,
            "failed to create underlying connection" => Self::ProxyUnreachable,
            _ => Self::ProxyRefuses,
        }
    }

    fn of_tls(error: &rustls::Error) -> Self {
        let rustls::Error::InvalidCertificate(flaw) = error else {
            return Self::NoTls;
        };
        match flaw {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                Self::UnknownAuthority
            }
            CertificateError::Expired
            | CertificateError::ExpiredContext { .. }
            | CertificateError::NotValidYet
            | CertificateError::NotValidYetContext { .. } => Self::OutOfDate,
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
                Self::OtherName
            }
            // rustls has no variant for it, and passes its verifier's own error on.
            CertificateError::Other(other) if other.to_string().contains("CaUsedAsEndEntity") => {
                Self::AuthorityAsServer
            }
            _ => Self::OtherCertificateFlaw,
        }
    }

    fn remedy(self) -> &'static str {
        match self {
            Self::UnknownName => "check the host's name, and the DNS that this machine uses",
            Self::Unreachable => "check that it is up, and that no firewall stands between",
            Self::ProxyUnreachable => {
                "check the proxy that HTTPS_PROXY names: it cannot be reached"
            }
            Self::ProxyRefuses => {
                "have the proxy that HTTPS_PROXY names allow CONNECT to this host, or add the host to NO_PROXY"
            }
            Self::ProxyWantsLogin => "put the proxy's user and password into HTTPS_PROXY",
            Self::NoTls => "check that this port speaks TLS 1.2 or later",
            Self::UnknownAuthority => "add the authority that signed its certificate to trust.ca",
            Self::AuthorityAsServer => {
                "a certificate with CA:TRUE cannot be a server's own: issue it one with basicConstraints=CA:FALSE"
            }
            Self::OutOfDate => "renew its certificate, or set this machine's clock",
            Self::OtherName => "call it by a name that its certificate lists under subjectAltName",
            Self::OtherCertificateFlaw => "issue it a valid server certificate",
        }
    }
}

/// An error and all that caused it, in words.
pub(crate) fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    Vec::from_iter(chain.map(ToString::to_string)).join(": ")
}
