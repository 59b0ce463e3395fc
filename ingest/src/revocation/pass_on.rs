//! Passes a revocation on to the token's issuer.

use axum::http::StatusCode;
use rescind_schemas::{Claims, parse_json};
use rescind_trust::{Answer, Asker, FetchError, TokenIssuer};
use url::Url;

use super::{
    examine::LiveToken,
    issuer::{published, unreachable_issuer},
    request::Revocation,
};
use crate::problem::Problem;

impl Revocation<'_> {
    /// Most issuers take a revocation only from the token's own client, so its credential is tried before ours.
    pub(super) async fn pass_on(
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
    pub(super) async fn pass_on_unknown(&self, issuer: &TokenIssuer) -> Result<(), Problem> {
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

/// Whether the issuer has done all it can. Many keep no record of a JWT access token, and say so.
fn is_settled(answer: &Answer) -> bool {
    if answer.status.is_success() {
        return true;
    }
    let Ok(body) = parse_json::<Claims>(&answer.body) else {
        return false;
    };
    body.get("error")
        .is_some_and(|error| error == "unsupported_token_type")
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
