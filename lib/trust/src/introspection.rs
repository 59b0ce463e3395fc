//! Asking an issuer about a token (RFC 7662), and where to have it revoke one (RFC 7009).

use reqwest::{
    Method, RequestBuilder, StatusCode,
    header::{ACCEPT, AUTHORIZATION, HeaderValue},
};
use rescind_schemas::Claims;
use serde_json::Value;
use url::Url;

use crate::{
    Answer, AssertionAudience, Discovery, FetchError, Jwt, TokenIssuer, discovery::discover,
    login::SecretPlace,
};

/// What an issuer says of an active token.
#[derive(Clone)]
pub struct Introspection {
    /// The token's claims, as the issuer reports them.
    pub claims: Claims,
    /// The same token as a JWT, if one was asked for and given. It is not verified yet.
    pub jwt: Option<String>,
}

/// A client's own credential, as it sent it to us, to be shown to its issuer.
pub struct CallerCredential<'a> {
    /// Its `Authorization` header, if it sent one.
    pub authorization: Option<&'a HeaderValue>,
    /// Without that header: its id, and its secret or assertion if it has one.
    pub fields: Vec<(&'static str, &'a str)>,
}

/// Whose credential a request to an issuer carries.
#[derive(Clone, Copy)]
pub enum Asker<'a> {
    /// Our own, from the issuer's `client`.
    Rescind,
    /// That of the client on whose behalf we ask.
    Caller(&'a CallerCredential<'a>),
}

impl TokenIssuer {
    /// Whether we can log in at this issuer.
    pub fn can_introspect(&self) -> bool {
        self.config.client.is_some()
    }

    /// As configured, or else as discovered.
    pub async fn revocation_endpoint(&self) -> Result<Option<Url>, FetchError> {
        // Whoever names one endpoint by hand has named all that there are.
        if self.config.revocation_endpoint.is_none() && self.config.introspection_endpoint.is_some()
        {
            return Ok(None);
        }
        self.endpoint("revocation_endpoint", &self.config.revocation_endpoint)
            .await
    }

    /// As configured, or else as discovered.
    pub async fn introspection_endpoint(&self) -> Result<Option<Url>, FetchError> {
        let configured = &self.config.introspection_endpoint;
        self.endpoint("introspection_endpoint", configured).await
    }

    /// For the gate. It asks for the *phantom token*, a JWT that stands for the opaque one, and
    /// gives `None` if the token is not active.
    pub async fn introspect(&self, token: &str) -> Result<Option<Introspection>, FetchError> {
        let url = self.introspection_endpoint().await?;
        let url =
            url.ok_or_else(|| FetchError::new("the issuer publishes no introspection endpoint"))?;
        let request = self
            .post_form(&url, Asker::Rescind, &[("token", token)])?
            .header(ACCEPT, "application/jwt, application/json;q=0.9");
        Introspection::read(&self.outbound.send(request).await?, &url, true)
    }

    /// The claims of an active token of any kind. A caller whom the issuer turns away learns
    /// nothing, as if the token were not active.
    pub async fn introspect_any(
        &self,
        url: &Url,
        token: &str,
        asker: Asker<'_>,
    ) -> Result<Option<Claims>, FetchError> {
        // Keycloak finds a refresh token only when it is told that it is one.
        let hinted = [("token", token), ("token_type_hint", "refresh_token")];
        for form in [&hinted[..1], &hinted] {
            let request = self
                .post_form(url, asker, form)?
                .header(ACCEPT, "application/json");
            let answer = self.outbound.send(request).await?;
            let is_turned_away = matches!(answer.status.as_u16(), 400 | 401 | 403);
            if is_turned_away && matches!(asker, Asker::Caller(_)) {
                return Ok(None);
            }
            if let Some(active) = Introspection::read(&answer, url, false)? {
                return Ok(Some(active.claims));
            }
        }
        Ok(None)
    }

    /// A request to one of its endpoints, with a form and a credential.
    pub fn post_form(
        &self,
        url: &Url,
        asker: Asker<'_>,
        form: &[(&str, &str)],
    ) -> Result<RequestBuilder, FetchError> {
        let mut request = self.outbound.request(Method::POST, url)?;
        if let Asker::Caller(credential) = asker {
            if let Some(header) = credential.authorization {
                request = request.header(AUTHORIZATION, header);
            }
            return Ok(request.form(&[form, &credential.fields].concat()));
        }
        let login = self
            .login
            .as_ref()
            .ok_or_else(|| FetchError::new("the issuer has no `client`"))?;
        let audience = match &self.config.assertion_audience {
            AssertionAudience::Issuer => self.config.iss.as_str(),
            AssertionAudience::Endpoint => url.as_str(),
            AssertionAudience::Given(audience) => audience,
        };
        login.post_form(request, audience, SecretPlace::Header, form)
    }

    async fn endpoint(
        &self,
        member: &str,
        configured: &Option<String>,
    ) -> Result<Option<Url>, FetchError> {
        if let Some(url) = configured {
            let url = self.outbound.endpoint(url);
            return url
                .map(Some)
                .map_err(|error| FetchError::new(error.to_string()));
        }
        let authorization = self.config.jwks_authorization.as_ref();
        let discovered = || {
            discover(
                &self.outbound,
                Discovery::Issuer,
                &self.names,
                authorization,
            )
        };
        let metadata = self.metadata.get_or_try_init(discovered).await?;
        if !metadata.contains_key(member) {
            return Ok(None);
        }
        self.outbound.endpoint_in(metadata, member).map(Some)
    }
}

impl Introspection {
    /// `None` if the token is not active.
    fn read(answer: &Answer, url: &Url, as_jwt: bool) -> Result<Option<Self>, FetchError> {
        if answer.status == StatusCode::NO_CONTENT {
            return Ok(None);
        }
        let text = str::from_utf8(&answer.body).unwrap_or_default().trim();
        if as_jwt
            && answer.status.is_success()
            && let Ok(jwt) = Jwt::parse(text)
        {
            // A phantom token has no `active`, but a signed answer has, and its no must not pass for a token.
            let is_active = jwt.claims.get("active") != Some(&Value::Bool(false));
            return Ok(is_active.then(|| Self {
                claims: jwt.claims,
                jwt: Some(text.into()),
            }));
        }
        let mut claims = answer.json(url)?;
        let jwt = claims
            .remove("jwt")
            .and_then(|jwt| jwt.as_str().map(String::from));
        match claims.remove("active") {
            Some(Value::Bool(active)) => Ok(active.then_some(Self { claims, jwt })),
            _ => Err(FetchError::at(url, "the answer has no `active`")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Signer;

    #[test]
    fn an_answer_that_says_no_is_inactive_in_either_form() {
        let is_active = |body: String| {
            let answer = Answer {
                status: StatusCode::OK,
                headers: Default::default(),
                body: body.into(),
            };
            let read =
                Introspection::read(&answer, &"https://idp.example.com".parse().unwrap(), true);
            read.ok().map(|token| token.is_some())
        };
        let signer = Signer::generate().unwrap();
        let answers = [
            json!({"active": true}),
            json!({"active": false}),
            json!({"sub": "jane"}),
        ];
        assert_eq!(
            answers
                .each_ref()
                .map(|answer| is_active(answer.to_string())),
            [Some(true), Some(false), None]
        );
        assert_eq!(
            answers.map(|answer| is_active(signer.sign("JWT", &answer).unwrap())),
            [true, false, true].map(Some)
        );
    }
}
