//! An order as a caller writes it. One that could never take effect is refused, not accepted and ignored.

use std::sync::Arc;

use rescind_schemas::{Instruction, Kind, MessageId, Order, Reaction, Target, token_fingerprint};
use rescind_trust::{Client, Jwt, TokenIssuer};
use serde::Deserialize;
use serde_json::Value;

use crate::redaction::holds_a_token;

const MAX_TEXT: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Draft {
    action: Action,
    reason: String,
    operator: Option<String>,
    kind: Option<Kind>,
    id: Option<String>,
    /// Its name in the configuration, or its `iss`.
    issuer: Option<String>,
    reaction: Option<Reaction>,
    message: Option<MessageId>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Revoke,
    Release,
    Undo,
}

pub(super) fn check(draft: Value, client: &Client) -> Result<Order, String> {
    let draft = Draft::deserialize(draft).map_err(|error| error.to_string())?;
    require(!draft.reason.trim().is_empty(), "the reason is empty")?;
    for text in [Some(&draft.reason), draft.operator.as_ref()]
        .into_iter()
        .flatten()
    {
        require(
            text.chars().count() <= MAX_TEXT,
            "a reason or an operator's name has at most 1000 characters",
        )?;
        require(
            !holds_a_token(text),
            "the reason or the operator's name holds a token, which would be stored",
        )?;
    }
    require(
        draft.reaction.is_none() || draft.action == Action::Revoke,
        "only a revocation has a `reaction`",
    )?;
    require(
        draft.message.is_none() || draft.action == Action::Undo,
        "only an undo has a `message`",
    )?;

    let instruction = match draft.action {
        Action::Revoke => {
            let (target, reaction) = (
                target(&draft, client)?,
                draft.reaction.unwrap_or(Reaction::EndSessions),
            );
            let (kind, name) = (target.kind, reaction.name());
            require(
                fits(reaction, kind),
                &format!("the reaction {name} does not apply to the kind {kind}"),
            )?;
            Instruction::Revoke { target, reaction }
        }
        Action::Release => {
            let target = target(&draft, client)?;
            let why = format!(
                "a revoked {} has no hold to release: undo the message that revoked it",
                target.kind
            );
            require(!is_short_lived(target.kind), &why)?;
            Instruction::Release { target }
        }
        Action::Undo => {
            let names_more = draft.kind.is_some() || draft.id.is_some() || draft.issuer.is_some();
            require(!names_more, "an undo names only a `message`")?;
            Instruction::Undo {
                message: draft.message.ok_or("an undo needs a `message`")?,
            }
        }
    };
    Ok(Order {
        operator: draft.operator,
        reason: draft.reason,
        instruction,
    })
}

fn target(draft: &Draft, client: &Client) -> Result<Target, String> {
    let (kind, id) = (
        draft.kind.ok_or("`kind` is missing")?,
        draft.id.as_deref().unwrap_or_default(),
    );
    let named = draft
        .issuer
        .as_deref()
        .map(|name| issuer(client, name))
        .transpose()?;
    if holds_a_token(id) {
        require(
            kind == Kind::Token,
            &format!("the {kind} is a whole token, which would be stored"),
        )?;
        return whole_token(id, named, client);
    }
    if kind == Kind::Issuer {
        require(
            id.is_empty() && named.is_some(),
            "the kind issuer takes an `issuer`, and no `id`",
        )?;
    } else {
        require(
            !kind.canonical(id).trim().is_empty(),
            &format!("the {kind} is empty"),
        )?;
        require(
            kind != Kind::Email || id.contains('@'),
            "the email has no @",
        )?;
    }
    let issuers = named.map_or(client.speaks_for.as_slice(), std::slice::from_ref);
    match issuers.first() {
        Some(first) if !issuers.iter().any(|issuer| issuer.config.claims.maps(kind)) => {
            Err(format!(
                "no token names a {kind}: set issuers.{}.claims.{kind} to the claim that does",
                first.name
            ))
        }
        _ => Ok(Target {
            issuer: named.map(|issuer| issuer.iss.clone()),
            kind,
            id: id.into(),
        }),
    }
}

/// Only its id is kept. Its signature does not matter, since an operator may name any id.
fn whole_token(
    text: &str,
    named: Option<&Arc<TokenIssuer>>,
    client: &Client,
) -> Result<Target, String> {
    let text = text.split_whitespace().last().unwrap_or_default();
    let jwt = Jwt::parse(text).map_err(|why| format!("the token cannot be read: {why}"))?;
    let claims = jwt.unverified_claims();
    let issuer = issuer(
        client,
        claims
            .get("iss")
            .and_then(Value::as_str)
            .unwrap_or_default(),
    )?;
    require(
        named.is_none_or(|named| named.iss == issuer.iss),
        "the token is from another issuer than the one named",
    )?;
    let id = issuer
        .config
        .claims
        .first(Kind::Token, claims)
        .unwrap_or_else(|| token_fingerprint(text));
    Ok(Target {
        issuer: Some(issuer.iss.clone()),
        kind: Kind::Token,
        id,
    })
}

fn issuer<'a>(client: &'a Client, name: &str) -> Result<&'a Arc<TokenIssuer>, String> {
    client
        .speaks_for
        .iter()
        .find(|issuer| issuer.name == name || issuer.iss.is(name))
        .ok_or_else(|| {
            let names: Vec<_> = client
                .speaks_for
                .iter()
                .map(|issuer| issuer.name.as_str())
                .collect();
            format!(
                "the issuer is not in clients.{}.speaks_for, which has {}",
                client.name,
                names.join(", ")
            )
        })
}

fn fits(reaction: Reaction, kind: Kind) -> bool {
    match reaction {
        Reaction::EndSessions => true,
        Reaction::ExpireTokens => kind != Kind::Token,
        Reaction::Disable => !is_short_lived(kind),
        Reaction::Purge => !is_short_lived(kind) && kind != Kind::Issuer,
        Reaction::RequireReset => kind.is_person(),
        Reaction::Record | Reaction::UpdateClaims | Reaction::Enable | Reaction::Watch => false,
    }
}

/// Revoking one of these refuses all its tokens for as long as it can have any.
fn is_short_lived(kind: Kind) -> bool {
    matches!(kind, Kind::Token | Kind::Session | Kind::Grant)
}

fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
