//! The gate's own decision on one token, from the log in place of a blocklist.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rescind_blocklist::Knowledge;
use rescind_gate::{Ground, Policy, Token, Verdict, decide};
use rescind_schemas::{
    Cause, Claims, Command, Identifier, Kind, Millis, Outcome, Record, Risk, Seconds, Status, V1,
    token_fingerprint,
};
use rescind_trust::{Jwt, Parties, TokenError, TokenIssuer, issuer_of};
use serde::Serialize;

use crate::{Entry, Error, History, entry::text, filter::names, ledger::Delivery, undos::Undos};

/// A token at one time, with what is known about it apart from the log.
pub struct Question {
    token: Token,
    pub(crate) at: Millis,
    expires_at: Option<Seconds>,
    /// Why the gate would not even look it up.
    invalid: Option<&'static str>,
    notes: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Explanation {
    pub v: V1,
    /// `permit`, or the gate's reason.
    pub verdict: &'static str,
    pub detail: Option<String>,
    /// For an invalid token: the verdict, were it valid.
    pub otherwise: Option<&'static str>,
    pub risk: Option<Risk>,
    #[serde(serialize_with = "text")]
    pub at: Millis,
    pub issuer: String,
    #[serde(serialize_with = "text")]
    pub issued_at: Seconds,
    #[serde(serialize_with = "text")]
    pub authenticated_at: Seconds,
    pub identifiers: Vec<(Kind, String)>,
    pub notes: Vec<String>,
    /// The messages about any of its identifiers, each once.
    pub chain: Vec<Link>,
}

#[derive(Debug, Serialize)]
pub struct Link {
    /// Whether it refuses the token.
    pub refuses: bool,
    #[serde(flatten)]
    pub entry: Entry,
}

impl Question {
    /// `is_past` says that today's keys prove nothing about `at`. Only ids are kept of the token.
    pub async fn of_token(
        text: &str,
        parties: &Parties,
        at: Millis,
        is_past: bool,
    ) -> Result<Self, String> {
        let jwt = Jwt::parse(text).map_err(|why| format!("the token cannot be read: {why}"))?;
        let claims = jwt.unverified_claims().clone();
        let issuer = issuer_of(parties.issuers(), &claims)
            .ok_or("the token's `iss` is not among the issuers, so the gate says invalid_token")?;
        let invalid = issuer
            .validity(&claims)
            .and_then(|validity| validity.check(at.seconds()))
            .err();
        let mut question = Self {
            invalid,
            ..Self::new(issuer, claims, Some(token_fingerprint(text)), at)
        };
        match parties.verify_access_token(jwt).await {
            Ok(_) => {}
            Err(TokenError::UNKNOWN_KEY) if is_past => {
                question.notes.push(
                    "Its key is not published now, so its signature is taken on trust.".into(),
                );
            }
            Err(TokenError::Invalid(why)) => question.invalid = Some(why),
            Err(TokenError::KeysUnavailable) => {
                question.notes.push(
                    "Its issuer's keys cannot be fetched, so its signature is taken on trust."
                        .into(),
                );
            }
        }
        Ok(question)
    }

    /// They stand for a valid token.
    pub fn of_claims(claims: Claims, issuer: &Arc<TokenIssuer>, at: Millis) -> Self {
        let is_dated = claims.contains_key("iat") || claims.contains_key("nbf");
        let notes = (!is_dated)
            .then(|| "There is no `iat`, so this is about a token issued just then.".into());
        Self {
            notes: notes.into_iter().collect(),
            expires_at: None,
            ..Self::new(issuer, claims, None, at)
        }
    }

    /// About the token that a person would get by logging in at `at`.
    pub fn of_person(names: &[(Kind, String)], issuer: &Arc<TokenIssuer>, at: Millis) -> Self {
        // A login within the second of an event counts as before it, and this one is to count as after.
        let login = at.seconds() + Duration::from_secs(1);
        let mut token = Token::new(issuer.clone(), Claims::new(), login, || None);
        for (kind, id) in names {
            let id = kind.canonical(id).into_owned();
            token.also_known_as(Identifier {
                kind: *kind,
                id,
                party: 0,
            });
        }
        let note = "This is about a new login, and only the names above. Tokens from before a \
                    revocation below stay refused.";
        Self {
            token,
            at,
            expires_at: None,
            invalid: None,
            notes: vec![note.into()],
        }
    }

    fn new(
        issuer: &Arc<TokenIssuer>,
        claims: Claims,
        fingerprint: Option<String>,
        at: Millis,
    ) -> Self {
        let time = |name| claims.get(name).and_then(Seconds::from_claim);
        let (issued_at, expires_at) = (
            time("iat")
                .or(time("nbf"))
                .map_or(at.seconds(), |dated| issuer.real_issue(dated)),
            time("exp"),
        );
        let token = Token::new(issuer.clone(), claims, issued_at, || fingerprint);
        Self {
            token,
            at,
            expires_at,
            invalid: None,
            notes: Vec::new(),
        }
    }

    pub(crate) fn concerns(&self, command: &Command) -> bool {
        self.token.keys.contains(&command.anchor.key())
    }

    /// What failed is often the answer to "why does it still work?".
    pub(crate) fn was_missed_by(&self, outcome: &Outcome) -> bool {
        let mut ids = self
            .token
            .identifiers
            .iter()
            .filter(|it| it.kind != Kind::Issuer);
        outcome.status != Status::Applied
            && outcome.cause != Cause::Recorded
            && ids.any(|it| names(outcome, &it.id))
    }
}

impl History<'_> {
    /// Without a `path`, only revocation counts.
    pub async fn explain(
        &self,
        question: Question,
        policy: &Policy,
        method: Option<&str>,
        path: Option<&str>,
    ) -> Result<Explanation, Error> {
        let lag = self.unprocessed().await?;
        let chain = self.chain(&question).await?;
        let Question {
            token,
            at,
            expires_at,
            invalid,
            mut notes,
        } = question;

        let (mut records, mut undos) = (BTreeMap::<usize, Record>::new(), Undos::default());
        for command in chain
            .values()
            .flat_map(|delivery| &delivery.outcome.commands)
        {
            undos.note_command(command);
            for (index, _) in token
                .keys
                .iter()
                .enumerate()
                .filter(|(_, key)| **key == command.anchor.key())
            {
                let record = records.entry(index).or_default();
                *record = command.record().merge(record);
            }
        }
        let known = Knowledge {
            records: records.into_iter().collect(),
            complete_as_of: Some(at),
        };
        let routes = path
            .map(|path| policy.routes_for(method, path))
            .unwrap_or_default();
        // What refused a token that has expired since may have expired with it.
        let last_valid = expires_at.map_or(at, |expiry| expiry.millis().min(at));
        let verdict = decide(
            &token,
            &known,
            policy,
            &routes,
            if invalid.is_some() { last_valid } else { at },
        );
        let (grounds, detail, risk) = match &verdict {
            Verdict::Refuse(refusal) => (refusal.grounds.as_slice(), refusal.detail.clone(), None),
            Verdict::Permit { risk, .. } => (&[][..], None, Some(*risk)),
        };

        let link = |delivery: Delivery| {
            let commands = &delivery.outcome.commands;
            let last_copy = commands
                .iter()
                .map(|it| it.arrived_at)
                .max()
                .unwrap_or(delivery.outcome.logged_at());
            let undone_by = undos.of(delivery.outcome.message, last_copy.seconds());
            let refuses = undone_by.is_none()
                && grounds
                    .iter()
                    .any(|ground| commands.iter().any(|it| lays(it, ground, &token)));
            Link {
                refuses,
                entry: Entry {
                    undone_by,
                    ..Entry::new(delivery)
                },
            }
        };
        let mut chain: Vec<Link> = chain.into_values().map(link).collect();
        chain.sort_by_key(|link| link.entry.time);
        let late = chain
            .iter()
            .filter(|link| link.refuses)
            .filter_map(|link| link.entry.processed_at)
            .min();
        notes.extend(
            late.filter(|time| *time > at).map(|time| {
                format!("What refuses it had arrived, but was processed only at {time}.")
            }),
        );
        notes.extend((lag > 0).then(|| {
            format!("The processor has yet to reach {lag} of the messages; they do not count.")
        }));
        notes.extend(
            (path.is_none() && policy.has_routes())
                .then(|| "No path is given, so no route's policy counts.".into()),
        );

        let identifiers = token
            .identifiers
            .iter()
            .filter(|it| it.kind != Kind::Issuer);
        Ok(Explanation {
            v: V1,
            verdict: if invalid.is_some() {
                "invalid_token"
            } else {
                verdict.name()
            },
            detail: invalid.map(String::from).or(detail),
            otherwise: invalid.map(|_| verdict.name()),
            risk,
            at,
            issuer: token.issuer.name.clone(),
            issued_at: token.issued_at,
            authenticated_at: token.authenticated_at,
            identifiers: identifiers.map(|it| (it.kind, it.id.clone())).collect(),
            notes,
            chain,
        })
    }
}

/// An undo restates the field under another arrival, so that is left aside.
fn lays(command: &Command, Ground { identifier, field }: &Ground, token: &Token) -> bool {
    command.epoch.is_none()
        && token.has_key(*identifier, &command.anchor.key())
        && command
            .fields
            .iter()
            .any(|it| (&it.fact, &it.only, it.at) == (&field.fact, &field.only, field.at))
}
