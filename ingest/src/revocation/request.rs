//! One request to revoke: who asks, with which credential, and about which token.

use axum::http::{header, request::Parts};
use rescind_trust::{CallerCredential, Client, Form};

use crate::Ingest;

const CREDENTIAL_FIELDS: [&str; 3] = ["client_secret", "client_assertion_type", "client_assertion"];

pub(super) struct Revocation<'a> {
    pub ingest: &'a Ingest,
    pub client: &'a Client,
    pub credential: CallerCredential<'a>,
    pub token: &'a str,
}

/// What the caller has logged in with.
pub(super) fn credential<'a>(
    request: &'a Parts,
    form: &'a Form,
    client: &'a Client,
) -> CallerCredential<'a> {
    let authorization = request.headers.get(header::AUTHORIZATION).filter(|value| {
        value
            .as_bytes()
            .get(..6)
            .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"basic "))
    });
    let mut fields = Vec::new();
    if authorization.is_none() {
        fields.push(("client_id", client.id.as_str()));
        for name in CREDENTIAL_FIELDS {
            fields.extend(form.get(name).map(|value| (name, value)));
        }
    }
    CallerCredential {
        authorization,
        fields,
    }
}
