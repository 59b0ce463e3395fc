//! From a webhook's table to its request.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::{
    Method,
    header::{HeaderName, HeaderValue},
};
use rescind_schemas::{
    Claims, Kind, Secret,
    setup::{Mistake, MistakeKind, Mistakes, required},
};
use rescind_trust::Outbound;
use serde::Deserialize;
use serde_json::Value;

use super::request::{Body, Json, PLACEHOLDERS, Request, has_dot_segment};
use crate::{
    notices::scope_of,
    rule::BrokenRule,
    template::{Template, kind_of},
};

const OUR_HEADERS: [&str; 5] = [
    "authorization",
    "connection",
    "content-length",
    "host",
    "transfer-encoding",
];

/// The keys of an action with `kind = "webhook"`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookConfig {
    /// A secret, since many services put one into it.
    url: Option<Secret>,
    scope: Option<Kind>,
    method: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, Secret>,
    json: Option<Value>,
    form: Option<BTreeMap<String, Secret>>,
    #[serde(default)]
    pub(super) accept: Vec<u16>,
    pub(super) expect_json: Option<Claims>,
}

/// Parses a request's templates, and notes which kinds of identifier they name.
#[derive(Default)]
struct Templates {
    needs: BTreeSet<Kind>,
}

impl WebhookConfig {
    /// Checks what is given. A process that does not run the action need not have its `url`.
    pub fn check(&self, outbound: &Outbound) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        if self.url.is_some() {
            mistakes.note(self.request(outbound));
        }
        if self.expect_json.as_ref().is_some_and(Claims::is_empty) {
            mistakes.add("expect_json", MistakeKind::Empty);
        }
        mistakes.finish()
    }

    pub(super) fn request(&self, outbound: &Outbound) -> Result<Request, Mistakes> {
        let mut mistakes = Mistakes::default();
        let mut templates = Templates::default();
        let url = mistakes.note(templates.url(required("url", &self.url)?, outbound));
        let mut headers = Vec::new();
        for (name, value) in &self.headers {
            headers.extend(mistakes.note(templates.header(name, value.expose())));
        }
        let body = mistakes.note(templates.body(self)).flatten();
        let method = mistakes.note(self.method());
        let (url, method) = mistakes.finish_with(url.zip(method))?;

        let needs = templates.needs;
        let scope = scope_of(self.scope.unwrap_or(Kind::User));
        if scope != Kind::Issuer && !needs.iter().any(|kind| scope_of(*kind) == scope) {
            return Err(Mistake::new("scope", BrokenRule::ScopeNotNamed(scope)).into());
        }
        Ok(Request {
            scope,
            method,
            url,
            headers,
            body,
            needs,
        })
    }

    fn method(&self) -> Result<Method, Mistake> {
        match self.method.as_deref() {
            None | Some("POST") => Ok(Method::POST),
            Some("PUT") => Ok(Method::PUT),
            Some("PATCH") => Ok(Method::PATCH),
            Some("DELETE") => Ok(Method::DELETE),
            Some("GET") => Ok(Method::GET),
            Some(_) => Err(Mistake::new(
                "method",
                MistakeKind::Expected("POST, PUT, PATCH, DELETE or GET"),
            )),
        }
    }
}

impl Templates {
    fn text(&mut self, key: &str, text: &str) -> Result<Template, Mistake> {
        let template =
            Template::parse(text, PLACEHOLDERS).map_err(|error| Mistake::new(key, error))?;
        self.needs
            .extend(template.placeholders().filter_map(kind_of));
        Ok(template)
    }

    /// No value may choose the server, which two samples show.
    fn url(&mut self, url: &Secret, outbound: &Outbound) -> Result<Template, Mistake> {
        let template = self.text("url", url.expose())?;
        let sample =
            |value: &'static str| template.render(|_| Some(value.into())).unwrap_or_default();
        let one = outbound.configured("url", &sample("a"))?;
        let other = outbound.configured("url", &sample("b"))?;
        if one.authority() != other.authority() {
            return Err(Mistake::new("url", BrokenRule::PlaceholderInHost));
        }
        if one.fragment().is_some() || has_dot_segment(&sample("a")) {
            return Err(Mistake::new("url", BrokenRule::AmbiguousUrl));
        }
        Ok(template)
    }

    fn header(&mut self, name: &str, value: &str) -> Result<(HeaderName, Template), Mistake> {
        let key = format!("headers.{name}");
        let name = match HeaderName::try_from(name) {
            Ok(name) if !OUR_HEADERS.contains(&name.as_str()) => name,
            _ => return Err(Mistake::new(key, BrokenRule::HeaderName)),
        };
        if HeaderValue::from_str(value).is_err() {
            return Err(Mistake::new(key, BrokenRule::HeaderValue));
        }
        Ok((name, self.text(&key, value)?))
    }

    fn body(&mut self, config: &WebhookConfig) -> Result<Option<Body>, Mistake> {
        match (&config.json, &config.form) {
            (None, None) => Ok(None),
            (Some(_), Some(_)) => Err(Mistake::new("form", MistakeKind::Excludes("json"))),
            (Some(json @ (Value::Object(_) | Value::Array(_))), None) => {
                Ok(Some(Body::Json(self.json("json", json)?)))
            }
            (Some(_), None) => Err(Mistake::new(
                "json",
                MistakeKind::Expected("a table or an array"),
            )),
            (None, Some(form)) => {
                let mut fields = Vec::new();
                for (name, text) in form {
                    let template = self.text(&format!("form.{name}"), text.expose())?;
                    fields.push((name.clone(), template));
                }
                Ok(Some(Body::Form(fields)))
            }
        }
    }

    fn json(&mut self, key: &str, value: &Value) -> Result<Json, Mistake> {
        match value {
            Value::String(text) if text == "{timestamp}" => Ok(Json::Timestamp),
            Value::String(text) => Ok(Json::Text(self.text(key, text)?)),
            Value::Array(items) => {
                let mut parsed = Vec::new();
                for item in items {
                    parsed.push(self.json(key, item)?);
                }
                Ok(Json::Array(parsed))
            }
            Value::Object(members) => {
                let mut parsed = Vec::new();
                for (name, member) in members {
                    parsed.push((name.clone(), self.json(&format!("{key}.{name}"), member)?));
                }
                Ok(Json::Object(parsed))
            }
            fixed => Ok(Json::Fixed(fixed.clone())),
        }
    }
}
