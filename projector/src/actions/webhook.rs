//! A call to an application's own API. Every value is escaped for the place where it stands.

use std::{borrow::Cow, collections::BTreeSet};

use async_trait::async_trait;
use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode,
};
use reqwest::{
    Method, Url,
    header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue},
};
use rescind_schemas::{Digest, Kind, Notice};
use rescind_trust::Outbound;
use serde_json::Value;

use super::{
    ActionConfig,
    action::{Fault, Skip, Target},
    config::required,
    http::{Call, Endpoint},
    notices::scope_of,
    template::{Template, kind_of},
};

#[rustfmt::skip]
const PLACEHOLDERS: &[&str] = &[
    "user", "email", "phone", "session", "token", "device", "application", "grant", "group", "tenant",
    "issuer", "event", "reaction", "source", "time", "timestamp", "message", "idempotency_key",
];
const IN_URL: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const IN_HEADER: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'%')
    .add(b',')
    .add(b';')
    .add(b'\\');
const OUR_HEADERS: [&str; 5] = [
    "authorization",
    "connection",
    "content-length",
    "host",
    "transfer-encoding",
];

pub(super) struct Webhook {
    endpoint: Endpoint,
    request: Request,
}

pub(super) struct Request {
    /// What the call ends at the application.
    scope: Kind,
    method: Method,
    url: Template,
    headers: Vec<(HeaderName, Template)>,
    body: Option<Body>,
    /// The kinds of identifier that the templates name.
    needs: BTreeSet<Kind>,
}

enum Body {
    Json(Json),
    Form(Vec<(String, Template)>),
}

/// Values are put into the tree, not into its text.
enum Json {
    Fixed(Value),
    Text(Template),
    Timestamp,
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
}

/// A subject may have several identifiers of a kind, and gets a call for each.
struct Values<'a> {
    notice: &'a Notice,
    alias: usize,
    key: Digest,
}

impl Webhook {
    pub fn open(config: &ActionConfig, outbound: &Outbound) -> Result<Self, String> {
        Ok(Self {
            request: Request::new(config, outbound)?,
            endpoint: Endpoint::new(config, outbound)?,
        })
    }
}

#[async_trait]
impl Target for Webhook {
    fn skips(&self, notice: &Notice) -> Option<Skip> {
        if notice.scope != self.request.scope || !notice.whole {
            return Some(Skip::NotMeant(
                "the event has another scope than the webhook",
            ));
        }
        let lacks = self
            .request
            .needs
            .iter()
            .any(|kind| notice.ids(*kind).is_empty());
        lacks.then_some(Skip::Unable(
            "the subject lacks an identifier that the templates need",
        ))
    }

    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<(), Fault> {
        let own = self
            .request
            .needs
            .iter()
            .filter(|kind| scope_of(**kind) == notice.scope);
        let mut refusal = Ok(());
        for alias in 0..own.map(|kind| notice.ids(*kind).len()).max().unwrap_or(1) {
            let key = if alias == 0 {
                id
            } else {
                Digest::of(&[&id.hex(), &alias.to_be_bytes()])
            };
            let called = match self.request.render(&Values { notice, alias, key }) {
                Some(call) => self.endpoint.call(call).await,
                None => Err(Fault::Lasting(
                    "an identifier cannot stand in the URL's path".into(),
                )),
            };
            // The application may know the subject under the next identifier.
            match called {
                Err(Fault::Lasting(_)) => refusal = called,
                _ => called?,
            }
        }
        refusal
    }
}

impl Request {
    pub fn new(config: &ActionConfig, outbound: &Outbound) -> Result<Self, String> {
        let mut needs = BTreeSet::new();
        let mut parse = |key: &str, text: &str| -> Result<Template, String> {
            let template =
                Template::parse(text, PLACEHOLDERS).map_err(|why| format!("{key}: {why}"))?;
            needs.extend(template.placeholders().filter_map(kind_of));
            Ok(template)
        };
        let url = parse("url", required("url", &config.url)?.expose())?;
        check_url(&url, outbound)?;

        let mut headers = Vec::new();
        for (name, value) in config.headers.iter().flatten() {
            let (key, text) = (format!("headers.{name}"), value.expose());
            let name = HeaderName::try_from(name)
                .ok()
                .filter(|name| !OUR_HEADERS.contains(&name.as_str()));
            let name = name.ok_or_else(|| format!("{key}: is no header that can be set here"))?;
            HeaderValue::from_str(text).map_err(|_| format!("{key}: cannot stand in a header"))?;
            headers.push((name, parse(&key, text)?));
        }
        let body = match (&config.json, &config.form) {
            (Some(_), Some(_)) => return Err("form: excludes json".into()),
            (Some(json @ (Value::Object(_) | Value::Array(_))), None) => {
                Some(Body::Json(Json::parse("json", json, &mut parse)?))
            }
            (Some(_), None) => return Err("json: expected a table or an array".into()),
            (None, Some(form)) => {
                let fields = form.iter().map(|(name, text)| {
                    Ok((name.clone(), parse(&format!("form.{name}"), text.expose())?))
                });
                Some(Body::Form(fields.collect::<Result<_, String>>()?))
            }
            (None, None) => None,
        };

        let methods = [
            Method::POST,
            Method::PUT,
            Method::PATCH,
            Method::DELETE,
            Method::GET,
        ];
        let method = methods
            .into_iter()
            .find(|method| *method == config.method.as_deref().unwrap_or("POST"));
        let method = method.ok_or("method: expected POST, PUT, PATCH, DELETE or GET")?;
        let scope = scope_of(config.scope.unwrap_or(Kind::User));
        if scope != Kind::Issuer && !needs.iter().any(|kind| scope_of(*kind) == scope) {
            return Err(format!(
                "scope: is {scope}, but no template names the {scope}, so the call would end more"
            ));
        }
        Ok(Self {
            scope,
            method,
            url,
            headers,
            body,
            needs,
        })
    }

    fn render(&self, values: &Values<'_>) -> Option<Call> {
        let escaped = |template: &Template, set| {
            template.render(|name| Some(escape(&values.get(name)?, set).into()))
        };
        let url = escaped(&self.url, IN_URL).filter(|url| !has_dot_segment(url))?;
        let mut headers = HeaderMap::new();
        headers.insert(
            "idempotency-key",
            HeaderValue::from_bytes(&values.key.hex()).ok()?,
        );
        let body = match &self.body {
            None => String::new(),
            Some(Body::Json(json)) => {
                headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
                json.render(values)?.to_string()
            }
            Some(Body::Form(fields)) => {
                headers.insert(
                    CONTENT_TYPE,
                    HeaderValue::from_static("application/x-www-form-urlencoded"),
                );
                let fields = fields
                    .iter()
                    .map(|(name, text)| Some((name, text.render(|name| values.get(name))?)));
                serde_urlencoded::to_string(fields.collect::<Option<Vec<_>>>()?).ok()?
            }
        };
        for (name, template) in &self.headers {
            headers.insert(
                name,
                HeaderValue::try_from(escaped(template, IN_HEADER)?).ok()?,
            );
        }
        Some(Call {
            method: self.method.clone(),
            url: Url::parse(&url).ok()?,
            headers,
            body: body.into(),
        })
    }
}

impl Json {
    fn parse(
        key: &str,
        value: &Value,
        text: &mut impl FnMut(&str, &str) -> Result<Template, String>,
    ) -> Result<Self, String> {
        Ok(match value {
            Value::String(template) if template == "{timestamp}" => Self::Timestamp,
            Value::String(template) => Self::Text(text(key, template)?),
            Value::Array(items) => Self::Array(
                items
                    .iter()
                    .map(|item| Self::parse(key, item, text))
                    .collect::<Result<_, _>>()?,
            ),
            Value::Object(members) => {
                let member = |(name, value): (&String, _)| {
                    Ok((
                        name.clone(),
                        Self::parse(&format!("{key}.{name}"), value, text)?,
                    ))
                };
                Self::Object(members.iter().map(member).collect::<Result<_, String>>()?)
            }
            fixed => Self::Fixed(fixed.clone()),
        })
    }

    fn render(&self, values: &Values<'_>) -> Option<Value> {
        match self {
            Self::Fixed(value) => Some(value.clone()),
            Self::Text(template) => template.render(|name| values.get(name)).map(Value::from),
            Self::Timestamp => Some(values.notice.at.0.into()),
            Self::Array(items) => items.iter().map(|item| item.render(values)).collect(),
            Self::Object(members) => members
                .iter()
                .map(|(name, json)| Some((name, json.render(values)?)))
                .collect(),
        }
    }
}

impl<'a> Values<'a> {
    fn get(&self, placeholder: &str) -> Option<Cow<'a, str>> {
        let notice = self.notice;
        Some(match placeholder {
            "issuer" => notice.issuer.as_str().into(),
            "event" => notice.event.as_str().into(),
            "reaction" => notice.reaction.name().into(),
            "source" => notice.source.name().into(),
            "time" => notice.at.to_string().into(),
            "timestamp" => notice.at.0.to_string().into(),
            "message" => notice.message.to_string().into(),
            "idempotency_key" => self.key.to_string().into(),
            identifier => {
                let ids = notice.ids(kind_of(identifier)?);
                ids.get(self.alias).or(ids.first())?.as_str().into()
            }
        })
    }
}

/// No value may choose the server.
fn check_url(url: &Template, outbound: &Outbound) -> Result<(), String> {
    let sample = |value: &'static str| url.render(|_| Some(value.into())).unwrap_or_default();
    let (one, other) = (
        Endpoint::url(outbound, &sample("a"))?,
        Endpoint::url(outbound, &sample("b"))?,
    );
    if one.authority() != other.authority() {
        return Err("url: a placeholder may stand only in the path or the query".into());
    }
    if one.fragment().is_some() || has_dot_segment(&sample("a")) {
        return Err("url: has a `#`, or a segment `.` or `..`".into());
    }
    Ok(())
}

/// Clients and servers resolve `.` and `..` however they are spelled, and some decode a slash first.
fn has_dot_segment(url: &str) -> bool {
    let path = percent_decode_str(url.split('?').next().unwrap_or_default()).decode_utf8_lossy();
    path.split(['/', '\\'])
        .any(|segment| matches!(segment, "." | ".."))
}

fn escape(value: &str, set: &'static AsciiSet) -> String {
    utf8_percent_encode(value, set).to_string()
}
