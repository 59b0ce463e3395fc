//! Requests to other parties: over TLS, within a deadline, and with a bounded answer.

use std::{io::Read, sync::Arc, sync::OnceLock, time::Duration};

use flate2::read::GzDecoder;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::{
    Certificate, ClientBuilder, Method, Request, RequestBuilder, StatusCode,
    header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, HeaderMap, HeaderValue, RETRY_AFTER},
    redirect,
};
use rescind_schemas::{
    Claims, Millis, Secret, parse_json,
    setup::{Mistake, MistakeKind},
};
use url::{Host, Url};

use crate::{Config, FetchError, fetch_error::causes};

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
        let mut request = request.map_err(|error| FetchError::new(causes(&error.without_url())))?;
        state_an_empty_length(&mut request);
        let url = request.url().clone();
        let failed = |error| FetchError::in_transit(&url, error);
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
            let why = format!("the answer is {}", self.status);
            let is_outage =
                self.status.is_server_error() || self.status == StatusCode::TOO_MANY_REQUESTS;
            return Err(if is_outage {
                FetchError::outage(url, why)
            } else {
                FetchError::at(url, why)
            });
        }
        parse_json(&self.body).map_err(|_| FetchError::at(url, "the answer is not a JSON object"))
    }

    /// The pause that its `Retry-After` asks for, in seconds or by a date.
    pub fn retry_after(&self, now: Millis) -> Option<Duration> {
        let text = self.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
        if let Ok(seconds) = text.parse() {
            return Some(Duration::from_secs(seconds));
        }
        let date = DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(Millis(date.as_millisecond()).since(now))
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

/// The client leaves the header out where there is no body, and IIS, Azure and Google then answer 411.
fn state_an_empty_length(request: &mut Request) {
    let is_empty = request
        .body()
        .is_none_or(|body| body.as_bytes() == Some(&[]));
    if is_empty && !request.method().is_safe() {
        request.headers_mut().insert(CONTENT_LENGTH, 0.into());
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
    fn retry_after_is_seconds_or_a_date() {
        let seconds = |text: &str| {
            let answer = Answer {
                status: StatusCode::TOO_MANY_REQUESTS,
                headers: HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]),
                body: Vec::new(),
            };
            Some(answer.retry_after(Millis(30_000))?.as_secs())
        };
        assert_eq!(seconds("120"), Some(120));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:01:00 GMT"), Some(30));
        assert_eq!(seconds("Thu, 01 Jan 1970 00:00:00 GMT"), Some(0));
        assert_eq!(seconds("-1"), None);
        assert_eq!(seconds("soon"), None);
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
