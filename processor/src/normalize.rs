//! The core: what one message comes to under one configuration.

use std::collections::BTreeMap;

use rescind_schemas::{
    Anchor, Body, Cause, Claims, Command, Event, EventReport, Fact, Field, Instruction, Issuer,
    Kind, Millis, Only, Order, Outcome, Reaction, Received, Revoked, Seconds, SecurityEventToken,
    Source, Target, V1, event_name,
};
use rescind_trust::{Directory, Jwt, Reactions, Refusal, Verified};
use serde_json::{Value, json};

use crate::{
    Bearers,
    facts::Occurrence,
    resolve::{Hit, Miss, Scope},
};

/// Keeps a command far below the journal's limit on a record.
pub(crate) const MAX_FIELDS: usize = 32;

/// Verifies a message with the keys at hand, and normalizes it. One that needs more comes back as waiting.
pub fn process(message: &Received, directory: &Directory, bearers: &mut Bearers) -> Outcome {
    process_by(Verified::stored, message, directory, bearers)
}

/// As [`process`], for a message fresh from ingest: a signature that was checked there is not checked again.
pub(crate) fn process_admitted(
    message: &Received,
    directory: &Directory,
    bearers: &mut Bearers,
) -> Outcome {
    process_by(Verified::admitted, message, directory, bearers)
}

fn process_by(
    prove: fn(&Body) -> Option<Result<Verified, Refusal>>,
    message: &Received,
    directory: &Directory,
    bearers: &mut Bearers,
) -> Outcome {
    let Some(first_made) = bearers.admit(message) else {
        return Outcome::new(
            message,
            Cause::BearerReused,
            Some("its bearer has revoked another subject".into()),
        );
    };
    let verified = match (&message.body, directory.transmitter(message.source.name())) {
        (Body::Set { jwt, key: None }, Some(transmitter)) => {
            let jwt = Jwt::parse(jwt).map_err(Refusal::Request);
            Some(jwt.and_then(|jwt| transmitter.verify_set_now(jwt, message.arrived_at.seconds())))
        }
        (body, _) => prove(body),
    };
    match verified.transpose() {
        Ok(verified) => Normalizer::run(message, verified.as_ref(), first_made, directory),
        Err(Refusal::KeysUnavailable) => Outcome::new(message, Cause::KeysUnavailable, None),
        Err(refusal) => Outcome::new(message, Cause::Unverified, Some(refusal.to_string())),
    }
}

struct Normalizer<'a> {
    message: &'a Received,
    scope: Scope<'a>,
    reactions: &'a Reactions,
    fields: BTreeMap<Anchor, Vec<Field>>,
    events: Vec<EventReport>,
    misses: Vec<String>,
}

impl<'a> Normalizer<'a> {
    fn run(
        message: &'a Received,
        verified: Option<&Verified>,
        first_made: Millis,
        directory: &'a Directory,
    ) -> Outcome {
        let Some(mut normalizer) = Self::new(message, directory) else {
            return Outcome::new(
                message,
                Cause::UnknownSource,
                Some(format!("there is no {}", message.source)),
            );
        };
        let at = first_made.seconds();
        match (&message.body, verified) {
            (_, Some(verified)) => match SecurityEventToken::parse(verified.claims()) {
                Ok(set) => normalizer.set(set),
                Err(why) => return Outcome::new(message, Cause::Malformed, Some(why.into())),
            },
            (Body::GlobalRevocation { subject, .. }, _) => {
                let report = report(
                    "global-token-revocation",
                    at,
                    Some(subject.clone()),
                    Reaction::EndSessions,
                );
                normalizer.event(report, "", Ok(Event::SessionsEnded));
            }
            (Body::Signal(signal), _) => {
                let (event, reaction) = signal.meaning();
                let members = json!({"source": signal.source, "severity": signal.severity, "payload": signal.payload});
                let report = report(
                    signal.signal_type.name(),
                    at,
                    Some(signal.subject()),
                    reaction,
                );
                normalizer.event(
                    EventReport {
                        members: present(members),
                        ..report
                    },
                    "",
                    Ok(event),
                );
            }
            (Body::TokenRevocation { issuer, revoked }, _) => {
                normalizer.token_revocation(issuer, revoked, at)
            }
            (Body::Order(order), _) => normalizer.order(order, at),
            (Body::Set { .. } | Body::RedactedSet { .. } | Body::Logout { .. }, None) => {
                return Outcome::new(message, Cause::Unverified, None);
            }
        }
        let key = verified
            .filter(|_| matches!(message.body, Body::Set { key: None, .. }))
            .map(|it| it.key().clone());
        Outcome {
            key,
            ..normalizer.finish()
        }
    }

    fn new(message: &'a Received, directory: &'a Directory) -> Option<Self> {
        let (scope, reactions) = match &message.source {
            Source::Transmitter(name) => {
                let sender = directory.transmitter(name)?;
                let critical_members = [
                    &sender.config.critical_subject_members[..],
                    &message.critical_members[..],
                ];
                let scope = Scope {
                    speaks_for: &sender.speaks_for,
                    itself: Some(&sender.iss),
                    critical_members,
                };
                (scope, &sender.config.reactions)
            }
            Source::Client(name) => {
                let sender = directory.client(name)?;
                (
                    Scope {
                        speaks_for: &sender.speaks_for,
                        itself: None,
                        critical_members: [&[], &[]],
                    },
                    &sender.config.reactions,
                )
            }
        };
        Some(Self {
            message,
            scope,
            reactions,
            fields: BTreeMap::new(),
            events: Vec::new(),
            misses: Vec::new(),
        })
    }

    fn set(&mut self, set: SecurityEventToken<'_>) {
        for statement in set.statements(self.message.arrived_at) {
            let name = event_name(statement.uri);
            let event = name.map_or(Ok(Event::Informational), |name| {
                Event::parse(name, statement.members)
            });
            let reaction = event
                .as_ref()
                .map_or(Reaction::Watch, Event::default_reaction);
            let mut members = statement.members.clone();
            members.remove("subject");
            let report = report(
                name.unwrap_or(statement.uri),
                statement.at,
                statement.subject,
                reaction,
            );
            let event = event.map_err(|error| (Cause::Malformed, error.to_string()));
            self.event(EventReport { members, ..report }, statement.uri, event);
        }
    }

    /// `report` comes with the default reaction.
    fn event(&mut self, mut report: EventReport, uri: &str, event: Result<Event, Miss>) {
        let misspelled = if report.name == "credential-compromise" {
            "credential-compromised"
        } else {
            ""
        };
        let configured = [uri, &report.name, misspelled]
            .into_iter()
            .find_map(|name| self.reactions.get(name));
        report.reaction = configured.copied().unwrap_or(report.reaction);
        // Only watching needs the level or status that is missing.
        let event = event.or_else(|miss| {
            if report.reaction == Reaction::Watch {
                Err(miss)
            } else {
                Ok(Event::Informational)
            }
        });
        let written = event.and_then(|event| {
            let occurrence = self.occurrence(&event, &report);
            if !occurrence.writes() {
                return Ok(Vec::new());
            }
            let principal = report.members.get("principal").and_then(Value::as_str);
            let principal = Kind::ALL
                .into_iter()
                .find(|kind| principal.is_some_and(|it| it.eq_ignore_ascii_case(kind.name())));
            let hits = self.scope.resolve(
                report.subject.as_ref(),
                &event,
                principal.filter(|kind| *kind != Kind::Issuer),
            )?;
            Ok(on_each(hits, |hit| occurrence.fields(hit)))
        });
        self.record(report, written);
    }

    fn token_revocation(&mut self, issuer: &Issuer, revoked: &Revoked, at: Seconds) {
        let (named, client) = match revoked {
            Revoked::Token { id } => ([Some((Kind::Token, id)), None], None),
            Revoked::Grant { id } => ([Some((Kind::Grant, id)), None], None),
            Revoked::ClientTokens {
                client,
                session,
                user,
            } => (
                [
                    session.as_ref().map(|id| (Kind::Session, id)),
                    user.as_ref().map(|id| (Kind::User, id)),
                ],
                Some(client),
            ),
        };
        for (index, (kind, id)) in named.into_iter().flatten().enumerate() {
            let target = Target {
                issuer: Some(issuer.clone()),
                kind,
                id: id.clone(),
            };
            let report = report(
                "token-revocation",
                at,
                Some(json!(target)),
                Reaction::EndSessions,
            );
            let occurrence = self.occurrence(&Event::TokenRevoked, &report);
            let fields = |hit: &Hit<'_>| {
                let Some(client) = client else {
                    return occurrence.fields(hit);
                };
                let mut only = Only::from([(
                    Kind::Application,
                    vec![Some(issuer.key(Kind::Application, client))],
                )]);
                only.extend((index > 0).then(|| (Kind::Session, vec![None])));
                vec![Field {
                    only,
                    ..occurrence.field(hit, Fact::Cut)
                }]
            };
            let written = self
                .scope
                .exactly(Some(issuer), kind, id)
                .map(|hits| on_each(hits, fields));
            self.record(report, written);
        }
    }

    fn order(&mut self, order: &Order, at: Seconds) {
        let (name, target, reaction) = match &order.instruction {
            Instruction::Revoke { target, reaction } => ("revoke", Some(target), *reaction),
            Instruction::Release { target } => ("release", Some(target), Reaction::Enable),
            Instruction::Undo { .. } => ("undo", None, Reaction::Record),
        };
        let undoes = if let Instruction::Undo { message } = order.instruction {
            Some(message)
        } else {
            None
        };
        let members =
            present(json!({"operator": order.operator, "reason": order.reason, "undoes": undoes}));
        let report = EventReport {
            members,
            ..report(name, at, target.map(|target| json!(target)), reaction)
        };
        let Some(target) = target else {
            return self.events.push(EventReport {
                cause: Cause::UndoPending,
                ..report
            });
        };
        let occurrence = self.occurrence(&Event::SessionsEnded, &report);
        let fields = |hit: &Hit<'_>| match order.instruction {
            Instruction::Release { .. } => vec![occurrence.field(hit, Fact::Release)],
            _ => occurrence.fields(hit),
        };
        let hits = self
            .scope
            .exactly(target.issuer.as_ref(), target.kind, &target.id);
        let written = hits.map(|hits| {
            on_each(
                hits.into_iter().flat_map(Hit::and_as_whole_token).collect(),
                fields,
            )
        });
        self.record(report, written);
    }

    fn occurrence<'e>(&self, event: &'e Event, report: &EventReport) -> Occurrence<'e>
    where
        'a: 'e,
    {
        let (source, arrived) = (&self.message.source, self.message.logged_at().seconds());
        Occurrence {
            event,
            reaction: report.reaction,
            source,
            at: report.at,
            arrived,
        }
    }

    fn record(&mut self, mut report: EventReport, written: Result<Vec<(Anchor, Field)>, Miss>) {
        match written {
            Ok(fields) => {
                for (anchor, field) in fields {
                    report.cause = Cause::Enforced;
                    self.fields.entry(anchor).or_default().push(field);
                }
            }
            Err((cause, why)) => {
                report.cause = cause;
                self.misses.push(why);
            }
        }
        self.events.push(report);
    }

    fn finish(mut self) -> Outcome {
        let cause = self
            .events
            .iter()
            .map(|event| event.cause)
            .min()
            .unwrap_or(Cause::Recorded);
        self.misses.dedup();
        let detail =
            (!self.misses.is_empty()).then(|| self.misses.join("; ").chars().take(500).collect());
        let (message, arrived_at) = (self.message.id, self.message.logged_at());
        let mut commands = Vec::new();
        for (anchor, mut fields) in self.fields {
            fields.sort();
            fields.dedup();
            for fields in fields.chunks(MAX_FIELDS) {
                let (anchor, fields) = (anchor.clone(), fields.to_vec());
                commands.push(Command {
                    v: V1,
                    message,
                    arrived_at,
                    anchor,
                    fields,
                    epoch: None,
                    undoes: None,
                });
            }
        }
        Outcome {
            events: self.events,
            commands,
            ..Outcome::new(self.message, cause, detail)
        }
    }
}

fn report(name: &str, at: Seconds, subject: Option<Value>, reaction: Reaction) -> EventReport {
    EventReport {
        name: name.into(),
        at,
        subject,
        reaction,
        cause: Cause::Recorded,
        members: Claims::new(),
    }
}

fn on_each(hits: Vec<Hit<'_>>, fields: impl Fn(&Hit<'_>) -> Vec<Field>) -> Vec<(Anchor, Field)> {
    hits.iter()
        .flat_map(|hit| {
            fields(hit)
                .into_iter()
                .map(|field| (hit.anchor.clone(), field))
        })
        .collect()
}

fn present(members: Value) -> Claims {
    let Value::Object(mut members) = members else {
        return Claims::new();
    };
    members.retain(|_, value| !value.is_null());
    members
}
