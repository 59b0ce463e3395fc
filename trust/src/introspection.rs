//! Asking an issuer about a token (RFC 7662).

use reqwest::{Method, StatusCode};
use rescind_schemas::Claims;
use serde_json::Value;
use url::Url;

use crate::{Answer, Discovery, FetchError, Jwt, Login, TokenIssuer, discover};

/// What an issuer says of an active token.
#[derive(Clone)]
pub struct Introspection {
    pub claims: Claims,
    /// The same token as a JWT, if one was asked for and given. It is not verified yet.
    pub jwt: Option<String>,
}

impl TokenIssuer {
    /// Whether we can log in at this issuer.
    pub fn can_introspect(&self) -> bool {
        self.config.client.is_some()
    }

    /// As configured; or else, for an issuer that we log in at, as discovered.
    pub async fn revocation_endpoint(&self) -> Result<Option<Url>, FetchError> {
        // Whoever names one endpoint by hand has named all that there are.
        let by_hand = self.config.introspection_endpoint.is_some();
        if self.config.revocation_endpoint.is_none() && (by_hand || !self.can_introspect()) {
            return Ok(None);
        }
        self.endpoint("revocation_endpoint", &self.config.revocation_endpoint)
            .await
    }

    /// `None` if the token is not active. `as_jwt` asks for the phantom token.
    pub async fn introspect(
        &self,
        token: &str,
        as_jwt: bool,
    ) -> Result<Option<Introspection>, FetchError> {
        self.ask(&[("token", token)], as_jwt).await
    }

    /// For a token of any kind. Keycloak finds a refresh token only when it is told that it is one.
    pub async fn introspect_any(&self, token: &str) -> Result<Option<Introspection>, FetchError> {
        match self.introspect(token, false).await? {
            None => {
                self.ask(
                    &[("token", token), ("token_type_hint", "refresh_token")],
                    false,
                )
                .await
            }
            active => Ok(active),
        }
    }

    /// How we authenticate at this issuer.
    pub fn login(&self) -> Option<&Login> {
        self.login.as_ref()
    }

    async fn ask(
        &self,
        form: &[(&str, &str)],
        as_jwt: bool,
    ) -> Result<Option<Introspection>, FetchError> {
        let login = self
            .login
            .as_ref()
            .ok_or_else(|| FetchError::new("the issuer has no `client`"))?;
        let url = self
            .endpoint(
                "introspection_endpoint",
                &self.config.introspection_endpoint,
            )
            .await?;
        let url =
            url.ok_or_else(|| FetchError::new("the issuer publishes no introspection endpoint"))?;
        let accept = if as_jwt {
            "application/jwt"
        } else {
            "application/json"
        };
        let request = self
            .outbound
            .request(Method::POST, &url)?
            .header("accept", accept);
        let answer = self
            .outbound
            .send(login.post_form(request, &self.config.iss, form)?)
            .await?;
        Introspection::read(&answer, &url, as_jwt)
    }

    async fn endpoint(
        &self,
        member: &str,
        configured: &Option<String>,
    ) -> Result<Option<Url>, FetchError> {
        if let Some(url) = configured {
            return self
                .outbound
                .endpoint(url)
                .map(Some)
                .map_err(FetchError::new);
        }
        let discovered = || discover(&self.outbound, Discovery::Issuer, &self.config.iss);
        let metadata = self.metadata.get_or_try_init(discovered).await?;
        metadata
            .contains_key(member)
            .then(|| self.outbound.endpoint_in(metadata, member))
            .transpose()
    }
}

impl Introspection {
    /// `None` if the token is not active.
    fn read(answer: &Answer, url: &Url, as_jwt: bool) -> Result<Option<Self>, FetchError> {
        if answer.status == StatusCode::NO_CONTENT {
            return Ok(None);
        }
        let text = str::from_utf8(&answer.body).unwrap_or_default().trim();
        if let Some(jwt) = Jwt::parse(text)
            .ok()
            .filter(|_| as_jwt && answer.status.is_success())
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
            answers.each_ref().map(|it| is_active(it.to_string())),
            [Some(true), Some(false), None]
        );
        assert_eq!(
            answers.map(|it| is_active(signer.sign("JWT", &it).unwrap())),
            [true, false, true].map(Some)
        );
    }
}
