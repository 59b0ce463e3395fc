//! Which client is calling, by whichever credential its request carries.

use std::sync::Arc;

use axum::http::{HeaderMap, header, request::Parts};
use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64};
use percent_encoding::percent_decode_str;
use rescind_schemas::Seconds;

use crate::{
    Client, Denied, Form, Jwt, Parties, Permission, certificate::is_certified,
    login::ASSERTION_TYPE,
};

/// An HTTP Basic credential, as it was sent.
struct Basic {
    id: String,
    secret: String,
}

impl Parties {
    /// By HTTP Basic, a secret in the form, a private key JWT or a certificate; or by name alone if it is public.
    pub async fn authenticate(
        &self,
        request: &Parts,
        form: &Form,
        permission: Permission,
        now: Seconds,
    ) -> Result<&Arc<Client>, Denied> {
        let client = if let Some(basic) = Basic::read(&request.headers) {
            self.client_by_basic(&basic)
        } else if let Some(assertion) = form.get("client_assertion") {
            Some(self.client_by_assertion(assertion, form, now).await?)
        } else {
            self.client_by_form_or_certificate(request, form)
        };
        let client = client.ok_or(Denied::Unauthenticated)?;
        if !client.config.may.contains(&permission) {
            return Err(Denied::Forbidden);
        }
        Ok(client)
    }

    /// RFC 6749 has both parts form-encoded, and curl does not, so each is tried both ways.
    fn client_by_basic(&self, basic: &Basic) -> Option<&Arc<Client>> {
        let client = self
            .client_with_id(&basic.id)
            .or_else(|| self.client_with_id(&form_decoded(&basic.id)))?;
        let knows_secret = client.accepts_secret(&basic.secret)
            || client.accepts_secret(&form_decoded(&basic.secret));
        knows_secret.then_some(client)
    }

    async fn client_by_assertion(
        &self,
        assertion: &str,
        form: &Form,
        now: Seconds,
    ) -> Result<&Arc<Client>, Denied> {
        if form.get("client_assertion_type") != Some(ASSERTION_TYPE) {
            return Err(Denied::Unauthenticated);
        }
        let jwt = Jwt::parse(assertion).map_err(|_| Denied::Unauthenticated)?;
        let id = jwt.text("sub").ok_or(Denied::Unauthenticated)?;
        let client = self.client_with_id(id).ok_or(Denied::Unauthenticated)?;
        client.accept_assertion(&jwt, now).await?;
        Ok(client)
    }

    fn client_by_form_or_certificate(&self, request: &Parts, form: &Form) -> Option<&Arc<Client>> {
        let has_certificate =
            |client: &Client| is_certified(request, client.config.certificate_name.as_deref());
        let Some(id) = form.get("client_id") else {
            return self.clients().iter().find(|client| has_certificate(client));
        };
        let client = self.client_with_id(id)?;
        let is_proven = match form.get("client_secret") {
            Some(secret) => client.accepts_secret(secret),
            None => client.config.public || has_certificate(client),
        };
        is_proven.then_some(client)
    }

    fn client_with_id(&self, id: &str) -> Option<&Arc<Client>> {
        self.clients().iter().find(|client| client.id == id)
    }
}

impl Basic {
    fn read(headers: &HeaderMap) -> Option<Self> {
        let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
        let (scheme, encoded) = value.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let decoded = BASE64.decode(encoded.trim()).ok()?;
        let (id, secret) = str::from_utf8(&decoded).ok()?.split_once(':')?;
        Some(Self {
            id: id.into(),
            secret: secret.into(),
        })
    }
}

fn form_decoded(text: &str) -> String {
    percent_decode_str(&text.replace('+', " "))
        .decode_utf8_lossy()
        .into_owned()
}
