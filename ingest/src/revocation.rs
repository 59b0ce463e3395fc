//! Token revocation (RFC 7009).
//!
//! A client says only "revoke this text". What that ends depends on what the token is, which is
//! taken from its signature or from its issuer: never from the hint, nor from unverified claims.

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::State,
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use rescind_schemas::{
    Body, Claims, Kind, Millis, Received, Revoked, Via, is_jwt, parse_json, token_fingerprint,
};
use rescind_trust::{
    Answer, Asker, CallerCredential, Client, FetchError, Form, Jwt, Permission, TokenError,
    TokenIssuer, issuer_of,
};
use url::Url;

use crate::{Ingest, pasted::Pasted, problem::Problem};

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
        .parties
        .authenticate(&request, &form, Permission::Revoke, Millis::now().seconds())
        .await
    {
        Ok(client) => client,
        Err(denied) => return denied.into_response(),
    };
    let Some(token) = form.get("token").map(str::trim) else {
        return Problem::malformed("`token` is missing").into_response();
    };
    // Some clients send it as it stands in their header.
    let pasted = Pasted::read(token);
    let is_wrapped = pasted.is_a_bearer || pasted.holds_a_jwt;
    let revocation = Revocation {
        ingest: &ingest,
        client,
        credential: credential(&request, &form, client),
        token: if is_wrapped { &pasted.token } else { token },
    };
    ingest
        .counted(&client.source(), revocation.run().await)
        .map(|()| [(header::CACHE_CONTROL, "no-store")])
        .into_response()
}

struct Revocation<'a> {
    ingest: &'a Ingest,
    client: &'a Client,
    credential: CallerCredential<'a>,
    token: &'a str,
}

/// What a token turned out to be.
enum Finding<'a> {
    Live(LiveToken<'a>),
    /// Its issuer, which would know, says that it is not active.
    Inactive,
    /// Nobody who could be asked would know it.
    Unknown,
}

struct LiveToken<'a> {
    issuer: &'a TokenIssuer,
    claims: Claims,
    is_refresh: bool,
}

impl<'a> Revocation<'a> {
    async fn run(&self) -> Result<(), Problem> {
        let candidates = self.candidates();
        if candidates.is_empty() && self.is_signed_by_any_issuer().await {
            return Err(Problem::AnothersToken);
        }
        match self.examine(candidates).await? {
            Finding::Live(token) => self.end(&token).await,
            // It is not passed on: some issuers end a whole grant for a refresh token that was replaced.
            Finding::Inactive => Ok(()),
            Finding::Unknown => match (self.client.speaks_for.as_slice(), candidates) {
                ([issuer], [_]) => self.pass_on_unknown(issuer).await,
                _ => Ok(()),
            },
        }
    }

    /// The issuers whose token it may be. A JWT names its own, and is shown to no other.
    fn candidates(&self) -> &'a [Arc<TokenIssuer>] {
        let all = self.client.speaks_for.as_slice();
        let Some(claims) = Jwt::peek(self.token) else {
            return all;
        };
        match issuer_of(all, &claims) {
            Some(issuer) => std::slice::from_ref(issuer),
            None if claims.contains_key("iss") => &[],
            None => all,
        }
    }

    async fn is_signed_by_any_issuer(&self) -> bool {
        match Jwt::parse(self.token) {
            Ok(jwt) => self.ingest.parties.verify_access_token(jwt).await.is_ok(),
            Err(_) => false,
        }
    }

    async fn examine(&self, candidates: &'a [Arc<TokenIssuer>]) -> Result<Finding<'a>, Problem> {
        if let [issuer] = candidates
            && let Some(token) = self.by_its_signature(issuer).await?
        {
            return Ok(Finding::Live(token));
        }
        let mut finding = Ok(Finding::Unknown);
        for issuer in candidates {
            // The caller's secret is shown only where it is certain to belong.
            let as_caller = candidates.len() == 1
                && issuer.config.introspect_as_caller
                && self.client.config.secret.is_some();
            match self.by_asking(issuer, as_caller).await {
                Ok(Finding::Unknown) => {}
                Ok(Finding::Inactive) => finding = finding.and(Ok(Finding::Inactive)),
                Ok(live) => return Ok(live),
                Err(error) => finding = Err(unreachable_issuer(&error)),
            }
        }
        finding
    }

    async fn by_its_signature(
        &self,
        issuer: &'a TokenIssuer,
    ) -> Result<Option<LiveToken<'a>>, Problem> {
        let Ok(jwt) = Jwt::parse(self.token) else {
            return Ok(None);
        };
        let claims = match self.ingest.parties.verify_access_token(jwt).await {
            Ok(signed) if signed.issuer.name == issuer.name => signed.claims,
            Ok(_) | Err(TokenError::Invalid(_)) => return Ok(None),
            Err(TokenError::KeysUnavailable) => {
                return Err(Problem::Unavailable("the issuer's keys cannot be fetched"));
            }
        };
        let is_refresh = says_refresh(&claims) == Some(true);
        // One for another audience may be a refresh token that is signed like an access token,
        // and only its issuer knows whether a refresh token is still the active one.
        let is_in_doubt = is_refresh || !issuer.is_for_our_audiences(&claims);
        if is_in_doubt && issuer.can_introspect() {
            return Ok(None);
        }
        Ok(Some(LiveToken {
            issuer,
            claims,
            is_refresh,
        }))
    }

    async fn by_asking(
        &self,
        issuer: &'a TokenIssuer,
        as_caller: bool,
    ) -> Result<Finding<'a>, FetchError> {
        let mut askers = Vec::new();
        askers.extend(issuer.can_introspect().then_some(Asker::Rescind));
        askers.extend(as_caller.then_some(Asker::Caller(&self.credential)));
        if askers.is_empty() {
            return Ok(Finding::Unknown);
        }
        let Some(url) = published(issuer, issuer.introspection_endpoint().await)? else {
            return Ok(Finding::Unknown);
        };
        for asker in askers {
            if let Some(claims) = issuer.introspect_any(&url, self.token, asker).await? {
                let is_refresh = (issuer.config.jwt_access_tokens && !is_jwt(self.token))
                    || says_refresh(&claims).unwrap_or(!issuer.is_for_our_audiences(&claims));
                return Ok(Finding::Live(LiveToken {
                    issuer,
                    claims,
                    is_refresh,
                }));
            }
        }
        if issuer.config.introspect_as_caller {
            // Such an issuer says the same of a live token that it will not describe.
            return Ok(Finding::Unknown);
        }
        Ok(Finding::Inactive)
    }

    async fn end(&self, token: &LiveToken<'_>) -> Result<(), Problem> {
        if !self.may_revoke(token) {
            return Err(Problem::AnothersToken);
        }
        // The journal first: once the issuer has revoked it, a second attempt could no longer tell what it was.
        let body = Body::TokenRevocation {
            issuer: token.issuer.iss.clone(),
            revoked: self.revoked(token),
        };
        let message = Received {
            refresh_token: token.is_refresh,
            ..Received::new(self.client.source(), Via::Http, Millis::now(), body)
        };
        self.ingest.append(vec![message]).await?;
        self.pass_on(token)
            .await
            .map_err(|error| unreachable_issuer(&error))
    }

    /// A token that names no client may be revoked by whoever holds it.
    fn may_revoke(&self, LiveToken { issuer, claims, .. }: &LiveToken<'_>) -> bool {
        let mut owners = Vec::new();
        for identifier in issuer.config.claims.identify(claims, || None) {
            if identifier.kind == Kind::Application {
                owners.push(identifier.id);
            }
        }
        owners.extend(
            claims
                .get("client_id")
                .and_then(|id| id.as_str())
                .map(String::from),
        );
        let comparable = |id: &str| issuer.comparable(Kind::Application, id);
        owners.is_empty()
            || owners
                .iter()
                .any(|id| comparable(id) == comparable(&self.client.id))
    }

    fn revoked(&self, token: &LiveToken<'_>) -> Revoked {
        let first = |kind| token.issuer.config.claims.first(kind, &token.claims);
        if token.is_refresh {
            if let Some(id) = first(Kind::Grant) {
                return Revoked::Grant { id };
            }
            let (session, user) = (first(Kind::Session), first(Kind::User));
            if session.is_some() || user.is_some() {
                let client = self.client.id.clone();
                return Revoked::ClientTokens {
                    client,
                    session,
                    user,
                };
            }
        }
        Revoked::Token {
            id: first(Kind::Token).unwrap_or_else(|| token_fingerprint(self.token)),
        }
    }

    /// Most issuers take a revocation only from the token's own client, so its credential is tried before ours.
    async fn pass_on(
        &self,
        LiveToken {
            issuer, is_refresh, ..
        }: &LiveToken<'_>,
    ) -> Result<(), FetchError> {
        // The gate stops an access token. Its issuer is told only where that was set up.
        if !is_refresh && !issuer.can_introspect() && issuer.config.revocation_endpoint.is_none() {
            return Ok(());
        }
        let Some(url) = published(issuer, issuer.revocation_endpoint().await)? else {
            return Ok(());
        };
        let mut answer = self
            .tell(issuer, &url, Asker::Caller(&self.credential))
            .await?;
        if issuer.can_introspect() && answer.status.is_client_error() && !is_settled(&answer) {
            answer = self.tell(issuer, &url, Asker::Rescind).await?;
        }
        require_settled(&answer, &url)
    }

    /// Never with our own credential: nothing shows that the token is the caller's.
    async fn pass_on_unknown(&self, issuer: &TokenIssuer) -> Result<(), Problem> {
        let failed = |error| unreachable_issuer(&error);
        let Some(url) = published(issuer, issuer.revocation_endpoint().await).map_err(failed)?
        else {
            return Ok(());
        };
        let caller = Asker::Caller(&self.credential);
        let answer = self.tell(issuer, &url, caller).await.map_err(failed)?;
        // `unsupported_token_type` settles only a token that the gate has stopped.
        if answer.status == StatusCode::BAD_REQUEST {
            return Err(Problem::malformed(
                "its issuer refuses to revoke the token for this client",
            ));
        }
        require_settled(&answer, &url).map_err(failed)
    }

    async fn tell(
        &self,
        issuer: &TokenIssuer,
        url: &Url,
        asker: Asker<'_>,
    ) -> Result<Answer, FetchError> {
        let request = issuer.post_form(url, asker, &[("token", self.token)])?;
        self.ingest.parties.outbound().send(request).await
    }
}

/// What the caller has logged in with.
fn credential<'a>(request: &'a Parts, form: &'a Form, client: &'a Client) -> CallerCredential<'a> {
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

/// An issuer whose keys are configured by hand, and at which we have no login, need not publish metadata.
fn published(
    issuer: &TokenIssuer,
    endpoint: Result<Option<Url>, FetchError>,
) -> Result<Option<Url>, FetchError> {
    let has_own_keys = issuer.config.jwks_uri.is_some() || issuer.config.jwks.is_some();
    let may_publish_none = has_own_keys && !issuer.can_introspect();
    match endpoint {
        Err(error) if !error.is_outage() && may_publish_none => {
            tracing::debug!(issuer = issuer.name, %error, "no revocation is passed on");
            Ok(None)
        }
        found => found,
    }
}

/// `None` if the claims do not say.
pub(crate) fn says_refresh(claims: &Claims) -> Option<bool> {
    let kinds = KIND_MEMBERS
        .into_iter()
        .filter_map(|member| Some(claims.get(member)?.as_str()?.to_lowercase()));
    kinds
        .map(|kind| kind.contains("refresh") || kind == "offline")
        .max()
}

/// Many issuers keep no record of a JWT access token, and say so.
fn is_settled(answer: &Answer) -> bool {
    let body = || parse_json::<Claims>(&answer.body).ok();
    answer.status.is_success()
        || body().is_some_and(|body| {
            body.get("error")
                .is_some_and(|it| it == "unsupported_token_type")
        })
}

fn require_settled(answer: &Answer, url: &Url) -> Result<(), FetchError> {
    if is_settled(answer) {
        return Ok(());
    }
    Err(FetchError::at(
        url,
        format_args!("the answer is {}", answer.status),
    ))
}

fn unreachable_issuer(error: &FetchError) -> Problem {
    tracing::warn!(%error, "cannot complete a revocation at its issuer");
    Problem::Unavailable("the issuer cannot be asked, or refuses")
}
