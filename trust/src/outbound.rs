//! Requests to other parties: over TLS, within a deadline, and with a bounded answer.

use std::{error::Error, fmt::Display, sync::Arc, sync::OnceLock, time::Duration};

use reqwest::{Certificate, Method, RequestBuilder, StatusCode, header::HeaderMap, redirect};
use rescind_schemas::{Claims, without_bom};
use url::{Host, Url};

use crate::Config;

const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_ANSWER: usize = 8 << 20;
const MAX_REDIRECTS: usize = 3;

#[derive(Clone)]
pub struct Outbound {
    /// Built on first use, since reading the system's certificates takes a while.
    client: Arc<OnceLock<Result<reqwest::Client, String>>>,
    roots: Arc<[Certificate]>,
    allow_http: bool,
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// It names a URL without its query or credentials, and never quotes a body.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{why}")]
pub struct FetchError {
    why: String,
    outage: bool,
}

impl Outbound {
    pub(crate) fn new(config: &Config) -> Result<Self, String> {
        let roots = match config
            .ca
            .as_ref()
            .map(|pem| Certificate::from_pem_bundle(pem.as_bytes()))
        {
            None => Vec::new(),
            Some(Ok(roots)) if !roots.is_empty() => roots,
            Some(_) => return Err("trust.ca: holds no PEM certificate".into()),
        };
        Ok(Self {
            client: Arc::default(),
            roots: roots.into(),
            allow_http: config.allow_http,
        })
    }

    /// Every URL that we call passes through here, whether the configuration or another party names it.
    pub fn endpoint(&self, url: &str) -> Result<Url, &'static str> {
        let url = Url::parse(url).map_err(|_| "is not a URL")?;
        match url.scheme() {
            "https" => Ok(url),
            "http" if self.allow_http || is_loopback(&url) => Ok(url),
            _ => Err("must be https, unless it is on loopback or trust.allow_http is set"),
        }
    }

    /// The URL that a discovery document gives for `member`.
    pub fn endpoint_in(&self, document: &Claims, member: &str) -> Result<Url, FetchError> {
        let url = document
            .get(member)
            .and_then(|url| url.as_str())
            .ok_or("is missing");
        url.and_then(|url| self.endpoint(url))
            .map_err(|why| FetchError::new(format!("the discovered `{member}` {why}")))
    }

    /// A request with the usual deadline, which the caller may change. It follows no redirect.
    pub fn request(&self, method: Method, url: &Url) -> Result<RequestBuilder, FetchError> {
        let client = self.client.get_or_init(|| {
            let builder = || {
                reqwest::Client::builder()
                    .user_agent(concat!("rescind/", env!("CARGO_PKG_VERSION")))
                    .redirect(redirect::Policy::none())
                    .connect_timeout(TIMEOUT)
            };
            let roots = || self.roots.iter().cloned();
            // A machine with no certificates of its own can still reach loopback and `trust.ca`.
            let client = builder().tls_certs_merge(roots()).build();
            client
                .or_else(|_| builder().tls_certs_only(roots()).build())
                .map_err(|error| causes(&error))
        });
        Ok(client
            .as_ref()
            .map_err(|why| FetchError::at(url, why))?
            .request(method, url.clone())
            .timeout(TIMEOUT))
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Answer, FetchError> {
        let (client, request) = request.build_split();
        let request = request.map_err(|error| FetchError::new(causes(&error.without_url())))?;
        let url = request.url().clone();
        let failed = |error: reqwest::Error| FetchError {
            outage: true,
            ..FetchError::at(&url, causes(&error.without_url()))
        };
        let mut response = client.execute(request).await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_ANSWER {
                return Err(FetchError::at(&url, "the answer is larger than 8 MiB"));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Answer {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body,
        })
    }

    /// A public document. Only here are redirects followed, since no credential goes along.
    pub(crate) async fn get_json(&self, url: &Url) -> Result<Claims, FetchError> {
        let mut url = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let answer = self
                .send(
                    self.request(Method::GET, &url)?
                        .header("accept", "application/json"),
                )
                .await?;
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
        let body = without_bom(&self.body);
        serde_json::from_slice(body)
            .map_err(|_| FetchError::at(url, "the answer is not a JSON object"))
    }
}

impl FetchError {
    pub fn new(why: impl Into<String>) -> Self {
        Self {
            why: why.into(),
            outage: false,
        }
    }

    pub fn at(url: &Url, why: impl Display) -> Self {
        Self::new(format!(
            "{}{}: {why}",
            url.origin().ascii_serialization(),
            url.path()
        ))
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
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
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
}
