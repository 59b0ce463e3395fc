//! Token revocation (RFC 7009). The hint is never used to tell what a token is.

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::State,
    http::{Method, header, request::Parts},
    response::{IntoResponse, Response},
};
use rescind_schemas::{Body, Claims, Kind, Millis, Received, Revoked, Via, token_fingerprint};
use rescind_trust::{Answer, Client, FetchError, Form, Jwt, Permission, TokenError, TokenIssuer};

use crate::{Ingest, problem::Problem};

/// The members in which introspection answers say what kind a token is. No standard settles it.
const KIND_MEMBERS: [&str; 4] = ["token_type", "token_use", "typ", "purpose"];
const CREDENTIAL_FIELDS: [&str; 3] = ["client_secret", "client_assertion_type", "client_assertion"];

/// Revoke one of the client's own tokens
#[utoipa::path(
    post, path = "/oauth2/revoke", tag = "ingest", operation_id = "revoke_token",
    request_body(content = String, content_type = "application/x-www-form-urlencoded", description = "`token`"),
    responses(
        (status = 200, description = "The token is revoked, or was not live"),
        (status = 400, description = "The token is missing, or is another client's"),
        (status = 401, description = "The client is not authenticated"),
        (status = 403, description = "The client may not `revoke`"),
        (status = 503, description = "The token may still be live: send it again after `Retry-After`"),
    ),
)]
pub(crate) async fn revoke(
    State(ingest): State<Arc<Ingest>>,
    request: Parts,
    body: Bytes,
) -> Response {
    let form = match Form::parse(&body) {
        Ok(form) => form,
        Err(why) => return Problem::malformed(why).into_response(),
    };
    let client = match ingest
        .directory
        .authenticate(&request, &form, Permission::Revoke, Millis::now().seconds())
        .await
    {
        Ok(client) => client,
        Err(denied) => return denied.into_response(),
    };
    let Some(token) = form.get("token").map(str::trim) else {
        return Problem::malformed("`token` is missing").into_response();
    };
    let revocation = Revocation {
        ingest: &ingest,
        client,
        request: &request,
        form: &form,
        token,
    };
    ingest
        .counted(&client.source(), revocation.run().await)
        .map(|()| [(header::CACHE_CONTROL, "no-store")])
        .into_response()
}

struct Revocation<'a> {
    ingest: &'a Ingest,
    client: &'a Client,
    request: &'a Parts,
    form: &'a Form,
    token: &'a str,
}

/// What a token turned out to be.
struct Resolved<'a> {
    issuer: &'a TokenIssuer,
    claims: Claims,
    is_refresh: bool,
}

impl Revocation<'_> {
    async fn run(&self) -> Result<(), Problem> {
        let jwt = Jwt::parse(self.token).ok();
        let iss = jwt
            .as_ref()
            .and_then(|jwt| jwt.unverified_claims().get("iss")?.as_str());
        let issuers = self
            .client
            .speaks_for
            .iter()
            .filter(|issuer| iss.is_none_or(|iss| issuer.iss.is(iss)));
        let issuers: Vec<&TokenIssuer> = issuers.map(Arc::as_ref).collect();

        let Some(resolved) = self.resolve(jwt, &issuers).await? else {
            // An issuer that has called it inactive is not told: a replaced refresh token must end nothing.
            return match issuers[..] {
                [issuer] if !issuer.can_introspect() => self.pass_on(issuer).await,
                _ => Ok(()),
            };
        };
        if !self.owns(&resolved) {
            return Err(Problem::AnothersToken);
        }
        // The journal first: once the issuer has revoked it, a second attempt could no longer tell what it was.
        let body = Body::TokenRevocation {
            issuer: resolved.issuer.iss.clone(),
            revoked: self.revoked(&resolved),
        };
        self.ingest
            .append(&[Received::new(
                self.client.source(),
                Via::Http,
                Millis::now(),
                body,
            )])
            .await?;
        self.pass_on(resolved.issuer).await
    }

    async fn resolve<'i>(
        &self,
        jwt: Option<Jwt<'_>>,
        issuers: &[&'i TokenIssuer],
    ) -> Result<Option<Resolved<'i>>, Problem> {
        if let (Some(jwt), &[issuer]) = (jwt, issuers) {
            match self.ingest.directory.verify_access_token(jwt).await {
                // One for another audience may be a refresh token that is signed like an access token.
                Ok(signed)
                    if issuer.is_for_our_audiences(&signed.claims) || !issuer.can_introspect() =>
                {
                    let is_refresh = says_refresh(&signed.claims) == Some(true);
                    // Only its issuer knows whether a refresh token is still the active one.
                    if !is_refresh || !issuer.can_introspect() {
                        return Ok(Some(Resolved {
                            issuer,
                            claims: signed.claims,
                            is_refresh,
                        }));
                    }
                }
                Err(TokenError::KeysUnavailable) => {
                    return Err(Problem::Unavailable("the issuer's keys cannot be fetched"));
                }
                Ok(_) | Err(TokenError::Invalid(_)) => {}
            }
        }
        let mut nobody_knows_it = Ok(None);
        for &issuer in issuers.iter().filter(|issuer| issuer.can_introspect()) {
            match issuer.introspect_any(self.token).await {
                Ok(Some(answer)) => {
                    let is_refresh = says_refresh(&answer.claims)
                        .unwrap_or(!issuer.is_for_our_audiences(&answer.claims));
                    return Ok(Some(Resolved {
                        issuer,
                        claims: answer.claims,
                        is_refresh,
                    }));
                }
                Ok(None) => {}
                Err(error) => nobody_knows_it = Err(unreachable_issuer(&error)),
            }
        }
        nobody_knows_it
    }

    fn owns(&self, Resolved { issuer, claims, .. }: &Resolved<'_>) -> bool {
        let identifiers = issuer.config.claims.identify(claims, || None);
        claims
            .get("client_id")
            .is_some_and(|id| *id == *self.client.id)
            || identifiers
                .iter()
                .any(|it| it.kind == Kind::Application && it.id == self.client.id)
    }

    fn revoked(
        &self,
        Resolved {
            issuer,
            claims,
            is_refresh,
        }: &Resolved<'_>,
    ) -> Revoked {
        let first = |kind| issuer.config.claims.first(kind, claims);
        match (
            is_refresh,
            first(Kind::Grant),
            first(Kind::Session),
            first(Kind::User),
        ) {
            (true, Some(id), ..) => Revoked::Grant { id },
            (false, ..) | (true, None, None, None) => Revoked::Token {
                id: first(Kind::Token).unwrap_or_else(|| token_fingerprint(self.token)),
            },
            (true, None, session, user) => Revoked::ClientTokens {
                client: self.client.id.clone(),
                session,
                user,
            },
        }
    }

    /// Most issuers take a revocation only from the token's own client, so its credential is tried before ours.
    async fn pass_on(&self, issuer: &TokenIssuer) -> Result<(), Problem> {
        let attempts = async {
            let Some(url) = issuer.revocation_endpoint().await? else {
                return Ok(());
            };
            let outbound = self.ingest.directory.outbound();
            let mut form = vec![("token", self.token)];
            let request = outbound.request(Method::POST, &url)?;
            let request = match self.request.headers.get(header::AUTHORIZATION) {
                Some(credential) => request.header(header::AUTHORIZATION, credential),
                None => {
                    form.push(("client_id", &self.client.id));
                    form.extend(
                        CREDENTIAL_FIELDS
                            .into_iter()
                            .filter_map(|name| Some((name, self.form.get(name)?))),
                    );
                    request
                }
            };
            let mut answer = outbound.send(request.form(&form)).await?;
            if let Some(login) = issuer
                .login()
                .filter(|_| answer.status.is_client_error() && !is_settled(&answer))
            {
                let request = login.post_form(
                    outbound.request(Method::POST, &url)?,
                    &issuer.config.iss,
                    &form[..1],
                )?;
                answer = outbound.send(request).await?;
            }
            if is_settled(&answer) {
                Ok(())
            } else {
                Err(FetchError::at(
                    &url,
                    format_args!("the answer is {}", answer.status),
                ))
            }
        };
        attempts.await.map_err(|error| unreachable_issuer(&error))
    }
}

/// `None` if the claims do not say.
fn says_refresh(claims: &Claims) -> Option<bool> {
    let kinds = KIND_MEMBERS
        .into_iter()
        .filter_map(|member| Some(claims.get(member)?.as_str()?.to_lowercase()));
    kinds
        .map(|kind| kind.contains("refresh") || kind == "offline")
        .max()
}

/// Many issuers keep no record of a JWT access token, and say so.
fn is_settled(answer: &Answer) -> bool {
    let body = || serde_json::from_slice::<Claims>(&answer.body).ok();
    answer.status.is_success()
        || body().is_some_and(|body| {
            body.get("error")
                .is_some_and(|it| it == "unsupported_token_type")
        })
}

fn unreachable_issuer(error: &FetchError) -> Problem {
    tracing::warn!(%error, "cannot complete a revocation at its issuer");
    Problem::Unavailable("the issuer cannot be asked, or refuses")
}
