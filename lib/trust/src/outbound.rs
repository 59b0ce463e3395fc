//! Requests to other parties: over TLS, within a deadline, and with a bounded answer.

use std::{error::Error, fmt::Display, io::Read, sync::Arc, sync::OnceLock, time::Duration};

use flate2::read::GzDecoder;
use reqwest::{
    Certificate, ClientBuilder, Method, RequestBuilder, StatusCode,
    header::{ACCEPT, AUTHORIZATION, HeaderMap, HeaderValue},
    redirect,
};
use rescind_schemas::{
    Claims, Secret, parse_json,
    setup::{Mistake, MistakeKind},
};
use url::{Host, Url};

use crate::Config;

const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_ANSWER: usize = 8 << 20;
const TOO_LARGE: &str = "the answer is larger than 8 MiB";
const MAX_REDIRECTS: usize = 3;
/// Kubernetes serves its keys under the second type alone.
const DOCUMENT_TYPES: &str = "application/json, application/jwk-set+json";
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Built on first use, since reading the system's certificates takes a while.
type LazyClient = Arc<OnceLock<reqwest::Result<reqwest::Client>>>;

/// The HTTP client for calls to other parties. Its clones share their connections.
#[derive(Clone)]
pub struct Outbound {
    /// It heeds `HTTPS_PROXY` and its kin.
    remote: LazyClient,
    /// It never does: a proxy has another loopback than ours, and would be shown secrets in the clear.
    loopback: LazyClient,
    roots: Arc<[Certificate]>,
    allow_http: bool,
}

/// A response, read to its end.
pub struct Answer {
    /// It may be a failure: only [`Self::json`] asks for success.
    pub status: StatusCode,
    /// As they were sent, even if the body has been unpacked.
    pub headers: HeaderMap,
    /// At most 8 MiB, and no longer gzip.
    pub body: Vec<u8>,
}

/// Why we would not call a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    /// It cannot be parsed.
    #[error("is not a URL")]
    Malformed,
    /// What goes there could be read or changed on the way.
    #[error("must be https, unless it is on loopback or trust.allow_http is set")]
    Insecure,
}

/// Why a call to another party gave nothing usable. It names a URL without its query or
/// credentials, and never quotes a body.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{why}")]
pub struct FetchError {
    why: String,
    outage: bool,
}

impl Outbound {
    pub(crate) fn new(config: &Config) -> Result<Self, Mistake> {
        let mut outbound = Self::without_own_roots(config);
        if let Some(pem) = &config.ca {
            let roots = Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default();
            if roots.is_empty() {
                return Err(Mistake::new("trust.ca", MistakeKind::NotPem("ca")));
            }
            outbound.roots = roots.into();
        }
        Ok(outbound)
    }

    pub(crate) fn without_own_roots(config: &Config) -> Self {
        Self {
            remote: Arc::default(),
            loopback: Arc::default(),
            roots: Arc::default(),
            allow_http: config.allow_http,
        }
    }

    /// Every URL that we call passes through here, whether the configuration or another party names it.
    pub fn endpoint(&self, url: &str) -> Result<Url, UrlError> {
        let url = Url::parse(url).map_err(|_| UrlError::Malformed)?;
        match url.scheme() {
            "https" => Ok(url),
            "http" if self.allow_http || is_loopback(&url) => Ok(url),
            _ => Err(UrlError::Insecure),
        }
    }

    /// As [`Self::endpoint`], for the value of the setting or flag `key`.
    pub fn configured(&self, key: &str, url: &str) -> Result<Url, Mistake> {
        self.endpoint(url).map_err(|error| Mistake::new(key, error))
    }

    /// The URL that a discovery document gives for `member`.
    pub fn endpoint_in(&self, document: &Claims, member: &str) -> Result<Url, FetchError> {
        let Some(url) = document.get(member).and_then(|url| url.as_str()) else {
            return Err(FetchError::new(format!(
                "the discovered `{member}` is missing"
            )));
        };
        self.endpoint(url)
            .map_err(|why| FetchError::new(format!("the discovered `{member}` {why}")))
    }

    /// A request with the usual deadline, which the caller may change. It follows no redirect.
    pub fn request(&self, method: Method, url: &Url) -> Result<RequestBuilder, FetchError> {
        let client = if is_loopback(url) {
            self.loopback
                .get_or_init(|| self.build_client(|| client_builder().no_proxy()))
        } else {
            self.remote
                .get_or_init(|| self.build_client(client_builder))
        };
        let client = client
            .as_ref()
            .map_err(|error| FetchError::at(url, causes(error)))?;
        Ok(client.request(method, url.clone()).timeout(TIMEOUT))
    }

    /// Fails only if no whole answer could be read. Any status is an answer.
    pub async fn send(&self, request: RequestBuilder) -> Result<Answer, FetchError> {
        let (client, request) = request.build_split();
        let request = request.map_err(|error| FetchError::new(causes(&error.without_url())))?;
        let url = request.url().clone();
        let failed = |error: reqwest::Error| FetchError::outage(&url, causes(&error.without_url()));
        let mut response = client.execute(request).await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_ANSWER {
                return Err(FetchError::at(&url, TOO_LARGE));
            }
            body.extend_from_slice(&chunk);
        }
        // By its content, since some servers send it unasked, and some without saying so.
        if body.starts_with(&GZIP_MAGIC) {
            body = gunzip(&body, &url)?;
        }
        Ok(Answer {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body,
        })
    }

    /// A published document. Only here are redirects followed, and `authorization` does not follow
    /// one to another origin.
    pub(crate) async fn get_json(
        &self,
        url: &Url,
        authorization: Option<&Secret>,
    ) -> Result<Claims, FetchError> {
        let first_origin = url.origin();
        let mut url = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self
                .request(Method::GET, &url)?
                .header(ACCEPT, DOCUMENT_TYPES);
            if let Some(secret) = authorization.filter(|_| url.origin() == first_origin) {
                request = request.header(AUTHORIZATION, authorization_header(secret)?);
            }
            let answer = self.send(request).await?;
            let location = answer
                .headers
                .get("location")
                .and_then(|location| url.join(location.to_str().ok()?).ok());
            url = match location.filter(|_| answer.status.is_redirection()) {
                Some(next) => self
                    .endpoint(next.as_str())
                    .map_err(|why| FetchError::at(&next, why))?,
                None => return answer.json(&url),
            };
        }
        Err(FetchError::at(&url, "too many redirects"))
    }

    fn build_client(&self, builder: fn() -> ClientBuilder) -> reqwest::Result<reqwest::Client> {
        let roots = || self.roots.iter().cloned();
        // A machine with no certificates of its own can still reach loopback and `trust.ca`.
        builder()
            .tls_certs_merge(roots())
            .build()
            .or_else(|_| builder().tls_certs_only(roots()).build())
    }
}

impl Answer {
    /// The JSON object of a successful answer from `url`.
    pub fn json(&self, url: &Url) -> Result<Claims, FetchError> {
        if !self.status.is_success() {
            let outage =
                self.status.is_server_error() || self.status == StatusCode::TOO_MANY_REQUESTS;
            return Err(FetchError {
                outage,
                ..FetchError::at(url, format_args!("the answer is {}", self.status))
            });
        }
        parse_json(&self.body).map_err(|_| FetchError::at(url, "the answer is not a JSON object"))
    }
}

impl FetchError {
    /// A failure that is no outage. `why` must hold no secret.
    pub fn new(why: impl Into<String>) -> Self {
        Self {
            why: why.into(),
            outage: false,
        }
    }

    /// As [`Self::new`], led by the origin and path of `url`.
    pub fn at(url: &Url, why: impl Display) -> Self {
        Self::new(format!(
            "{}{}: {why}",
            url.origin().ascii_serialization(),
            url.path()
        ))
    }

    pub(crate) fn outage(url: &Url, why: impl Display) -> Self {
        Self {
            outage: true,
            ..Self::at(url, why)
        }
    }

    /// Whether the party was unreachable or failing, as against answering no.
    pub fn is_outage(&self) -> bool {
        self.outage
    }
}

/// Whether a URL names this machine, where plain HTTP is safe.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

fn client_builder() -> ClientBuilder {
    reqwest::Client::builder()
        .user_agent(concat!("rescind/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(TIMEOUT)
}

/// A value without a scheme is a bearer token, as a pod's token file holds it.
fn authorization_header(secret: &Secret) -> Result<HeaderValue, FetchError> {
    let given = secret.expose().trim();
    let scheme = if given.contains(' ') { "" } else { "Bearer " };
    let mut header = HeaderValue::try_from(format!("{scheme}{given}"))
        .map_err(|_| FetchError::new("jwks_authorization is not a header's value"))?;
    header.set_sensitive(true);
    Ok(header)
}

fn gunzip(packed: &[u8], from: &Url) -> Result<Vec<u8>, FetchError> {
    let mut body = Vec::new();
    GzDecoder::new(packed)
        .take(MAX_ANSWER as u64 + 1)
        .read_to_end(&mut body)
        .map_err(|_| FetchError::at(from, "the answer is broken gzip"))?;
    if body.len() > MAX_ANSWER {
        return Err(FetchError::at(from, TOO_LARGE));
    }
    Ok(body)
}

fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_needs_loopback_or_the_opt_in() {
        let careful = Outbound::new(&Config::default()).unwrap();
        for url in [
            "https://idp.example.com",
            "http://127.0.0.1:9",
            "http://[::1]/",
            "http://localhost/keys",
        ] {
            assert!(careful.endpoint(url).is_ok(), "{url}");
        }
        for url in [
            "http://idp.example.com",
            "http://localhost.example.com",
            "file:///keys",
            "idp.example.com",
        ] {
            assert!(careful.endpoint(url).is_err(), "{url}");
        }
        let relaxed = Outbound::new(&Config {
            allow_http: true,
            ..Config::default()
        })
        .unwrap();
        assert!(relaxed.endpoint("http://idp.example.com").is_ok());
    }

    #[test]
    fn gzip_unpacks_only_up_to_the_limit() {
        let packed = |length| {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            std::io::Write::write_all(&mut encoder, &vec![b' '; length]).unwrap();
            encoder.finish().unwrap()
        };
        let url = Url::parse("https://idp.example.com/keys").unwrap();
        assert_eq!(gunzip(&packed(3), &url).unwrap(), b"   ");
        let error = gunzip(&packed(MAX_ANSWER + 1), &url).unwrap_err();
        assert!(error.to_string().ends_with(TOO_LARGE), "{error}");
    }
}
