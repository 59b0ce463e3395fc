//! The core: what one message comes to under one configuration.

use std::{collections::BTreeMap, time::Duration};

use rescind_schemas::{
    Anchor, AssuranceLevels, Body, Cause, Claims, Command, Event, EventReport, Fact, Field,
    Instruction, Issuer, Kind, Millis, Order, Outcome, Reaction, Received, Revoked, Risk, Seconds,
    SecurityEventToken, Severity, Signal, Status, Target, V1, claim_texts, event_name,
};
use rescind_trust::{Hit, Jwt, Miss, Parties, Scope, Sender, SetError, Verified};
use serde_json::{Value, json};

use crate::{
    UsedBearers,
    facts::{self, Occurrence},
    reaction,
};

/// Of a sender's own `jti` and `txn`, in an outcome.
const MAX_SENDERS_ID: usize = 256;
/// Keeps a command far below the journal's limit on a record.
pub(crate) const MAX_FIELDS: usize = 32;

/// When a message counts as having arrived.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    /// What an undo compares with: see [`Field::arrived`].
    pub counted: Seconds,
    /// How far its ingest's clock was behind the journal's.
    pub clock_lag: Duration,
}

impl Arrival {
    /// For a message that is processed out of turn. An undo that was made meanwhile has not seen
    /// it, and must not void it.
    pub fn late(now: Millis) -> Self {
        Self {
            counted: now.seconds(),
            clock_lag: Duration::ZERO,
        }
    }
}

/// What a message comes to under today's configuration alone. It is verified with the keys at
/// hand, and comes back as waiting if it needs more.
pub fn process(message: &Received, parties: &Parties, bearers: &mut UsedBearers) -> Outcome {
    let arrival = Arrival {
        counted: message.logged_at().seconds(),
        clock_lag: Duration::ZERO,
    };
    process_arrived(message, arrival, parties, bearers)
}

pub(crate) fn process_arrived(
    message: &Received,
    arrival: Arrival,
    parties: &Parties,
    bearers: &mut UsedBearers,
) -> Outcome {
    match parties.sender(&message.source) {
        Some(sender) => process_by(Verified::stored, message, arrival, sender, parties, bearers),
        None => from_a_stranger(message),
    }
}

/// What a message comes to in the scope that its ingest gave it. One that this configuration
/// cannot honour in full has what effect it can, and waits for a processor with a newer one.
///
/// A signature that ingest has checked is not checked again.
pub(crate) fn process_in_scope(
    message: &Received,
    arrival: Arrival,
    parties: &Parties,
    bearers: &mut UsedBearers,
) -> Outcome {
    let Some(sender) = parties.sender(&message.source) else {
        return Outcome {
            status: Status::Waiting,
            ..from_a_stranger(message)
        };
    };
    let Some(scope) = message
        .scope
        .as_ref()
        .filter(|scope| **scope != sender.scope)
    else {
        return process_by(
            Verified::trusting_ingest,
            message,
            arrival,
            sender,
            parties,
            bearers,
        );
    };
    let widened = sender.under(scope);
    let outcome = process_by(
        Verified::trusting_ingest,
        message,
        arrival,
        &widened,
        parties,
        bearers,
    );
    let could_reach_more = matches!(
        outcome.cause,
        Cause::Enforced | Cause::ForeignSubject | Cause::Unmatchable
    );
    match sender.lacks(scope).first() {
        Some(issuer) if could_reach_more => Outcome {
            status: Status::Waiting,
            cause: Cause::UnknownSource,
            detail: Some(format!(
                "{} does not speak for {issuer} here",
                sender.source
            )),
            ..outcome
        },
        _ => outcome,
    }
}

fn from_a_stranger(message: &Received) -> Outcome {
    let detail = format!("there is no {}", message.source);
    Outcome::new(message, Cause::UnknownSource, Some(detail))
}

fn process_by(
    prove: fn(&Body) -> Option<Result<Verified, SetError>>,
    message: &Received,
    arrival: Arrival,
    sender: &Sender,
    parties: &Parties,
    bearers: &mut UsedBearers,
) -> Outcome {
    let Some(first_made) = bearers.admit(message) else {
        return Outcome::new(
            message,
            Cause::BearerReused,
            Some("its bearer has revoked another subject".into()),
        );
    };
    let verified = match (&message.body, &sender.transmitter) {
        (Body::Set { jwt, key: None }, Some(transmitter)) => {
            let jwt = Jwt::parse(jwt).map_err(SetError::Request);
            Some(jwt.and_then(|jwt| transmitter.verify_set_now(jwt, message.arrived_at.seconds())))
        }
        (body, _) => prove(body),
    };
    match verified.transpose() {
        Ok(verified) => Normalizer::new(message, arrival, sender, parties)
            .run(verified.as_ref(), first_made + arrival.clock_lag),
        Err(SetError::KeysUnavailable) => Outcome::new(message, Cause::KeysUnavailable, None),
        Err(refusal) => Outcome::new(message, Cause::Unverified, Some(refusal.to_string())),
    }
}

struct Normalizer<'a> {
    message: &'a Received,
    scope: Scope<'a>,
    arrival: Arrival,
    sender: &'a Sender,
    assurance_levels: &'a AssuranceLevels,
    /// The message is a logout after which its session may get new tokens.
    session_lives_on: bool,
    fields: BTreeMap<Anchor, Vec<Field>>,
    events: Vec<EventReport>,
    misses: Vec<String>,
}

/// Which tokens go with a refresh token whose issuer names no grant.
struct ClientCut<'a> {
    client: &'a str,
    only_without_session: bool,
}

impl<'a> Normalizer<'a> {
    fn run(mut self, verified: Option<&Verified>, first_made: Millis) -> Outcome {
        let message = self.message;
        let at = first_made.seconds();
        match (&message.body, verified) {
            (_, Some(verified)) => match SecurityEventToken::parse(verified.claims()) {
                Ok(set) => {
                    self.session_lives_on = self.leaves_its_session(verified.claims());
                    self.set(set);
                }
                Err(why) => return Outcome::new(message, Cause::Malformed, Some(why.into())),
            },
            (Body::GlobalRevocation { subject, .. }, _) => {
                let report = report(
                    "global-token-revocation",
                    at,
                    Some(subject.clone()),
                    Reaction::EndSessions,
                );
                self.event(report, None, Ok(Event::SessionsEnded));
            }
            (Body::Signal(signal), _) => self.signal(signal, at),
            (Body::TokenRevocation { issuer, revoked }, _) => {
                self.token_revocation(issuer, revoked, at)
            }
            (Body::Order(order), _) => self.order(order, at),
            (Body::Set { .. } | Body::RedactedSet { .. } | Body::Logout { .. }, None) => {
                return Outcome::new(message, Cause::Unverified, None);
            }
        }
        let key = verified
            .filter(|_| matches!(message.body, Body::Set { key: None, .. }))
            .map(|it| it.key().clone());
        let senders_id = |name| {
            let id = claim_texts(verified?.claims().get(name)?).next()?;
            Some(id.chars().take(MAX_SENDERS_ID).collect())
        };
        Outcome {
            key,
            jti: senders_id("jti"),
            txn: senders_id("txn"),
            ..self.finish()
        }
    }

    fn new(
        message: &'a Received,
        arrival: Arrival,
        sender: &'a Sender,
        parties: &'a Parties,
    ) -> Self {
        Self {
            message,
            scope: Scope::of(sender, &message.critical_members),
            arrival,
            sender,
            assurance_levels: parties.assurance_levels(),
            session_lives_on: false,
            fields: BTreeMap::new(),
            events: Vec::new(),
            misses: Vec::new(),
        }
    }

    /// Keycloak logs one client out when its consent is withdrawn, and keeps the session for the others.
    fn leaves_its_session(&self, claims: &Claims) -> bool {
        let transmitter = self.sender.transmitter.as_ref();
        let reuses_sessions = transmitter.is_some_and(|sender| sender.config.reuses_sessions);
        if !reuses_sessions || !matches!(self.message.body, Body::Logout { .. }) {
            return false;
        }
        let ends_offline_access = claims
            .get("events")
            .and_then(|events| events.get("revoke_offline_access"))
            .or_else(|| claims.get("revoke_offline_access"))
            .is_some_and(|said| *said != false && !said.is_null());
        claims.get("sid").is_some_and(|sid| !sid.is_null()) && !ends_offline_access
    }

    fn set(&mut self, set: SecurityEventToken<'_>) {
        for statement in set.statements(self.message.arrived_at + self.arrival.clock_lag) {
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
            let event = event.map_err(|error| Miss::new(Cause::Malformed, error.to_string()));
            self.event(
                EventReport { members, ..report },
                Some(statement.uri),
                event,
            );
        }
    }

    fn signal(&mut self, signal: &Signal, at: Seconds) {
        let (event, reaction) = signal.meaning();
        let members = json!({"source": signal.source, "severity": signal.severity, "payload": signal.payload});
        let report = EventReport {
            members: present(members),
            ..report(
                signal.signal_type.name(),
                at,
                Some(signal.subject()),
                reaction,
            )
        };
        if signal.severity == Some(Severity::Critical) {
            self.raise_risk(&report);
        }
        self.event(report, None, Ok(event));
    }

    /// Whatever else a critical signal does, it does no less than one that is only high.
    fn raise_risk(&mut self, report: &EventReport) {
        if reaction::configured(&self.sender.scope.reactions, None, &report.name)
            == Some(Reaction::Record)
        {
            return;
        }
        let event = Event::RiskChanged(Risk::High);
        let occurrence = Occurrence {
            reaction: Reaction::Watch,
            ..self.occurrence(&event, report)
        };
        let hits = self.scope.resolve(report.subject.as_ref(), &event, None);
        for (anchor, field) in on_each(hits.unwrap_or_default(), |hit| occurrence.fields(hit)) {
            self.fields.entry(anchor).or_default().push(field);
        }
    }

    /// `report` comes with the default reaction.
    fn event(&mut self, mut report: EventReport, uri: Option<&str>, event: Result<Event, Miss>) {
        if let Some(configured) =
            reaction::configured(&self.sender.scope.reactions, uri, &report.name)
        {
            report.reaction = configured;
        }
        let event = match (event, report.reaction) {
            (Ok(event), _) if self.is_ignored(&event) => {
                report.reaction = Reaction::Record;
                Event::Informational
            }
            // Under another reaction, `low` must be known to be a risk: it could as well be an assurance.
            (Ok(Event::Informational), reaction)
                if reaction == Reaction::Watch || report.name.contains("risk-") =>
            {
                Risk::of_event(&report.members).map_or(Event::Informational, Event::RiskChanged)
            }
            (Ok(event), _) => event,
            (Err(miss), Reaction::Watch) => return self.record(report, Err(miss)),
            // Only watching needs the level or status that is missing.
            (Err(_), _) => Event::Informational,
        };
        report.reaction = reaction::tempered(
            report.reaction,
            &event,
            &report.members,
            self.assurance_levels,
        );

        let occurrence = self.occurrence(&event, &report);
        if !occurrence.writes() {
            return self.record(report, Ok(Vec::new()));
        }
        let hits = self
            .scope
            .resolve(report.subject.as_ref(), &event, principal(&report.members));
        let written = hits.map(|hits| {
            let hits = hits.into_iter().flat_map(Hit::and_as_whole_token);
            on_each(hits.collect(), |hit| occurrence.fields(hit))
        });
        self.record(report, written);
    }

    fn is_ignored(&self, event: &Event) -> bool {
        match event {
            Event::CredentialChanged {
                credential: Some(credential),
                ..
            } => self
                .sender
                .scope
                .ignore_credential_types
                .contains(credential),
            _ => false,
        }
    }

    fn token_revocation(&mut self, issuer: &Issuer, revoked: &Revoked, at: Seconds) {
        let target = |kind, id: &String| Target {
            issuer: Some(issuer.clone()),
            kind,
            id: id.clone(),
        };
        match revoked {
            Revoked::Token { id } => self.revoke(&target(Kind::Token, id), at, None),
            Revoked::Grant { id } => self.revoke(&target(Kind::Grant, id), at, None),
            Revoked::ClientTokens {
                client,
                session,
                user,
            } => {
                let cut = |only_without_session| {
                    Some(ClientCut {
                        client,
                        only_without_session,
                    })
                };
                if let Some(id) = session {
                    self.revoke(&target(Kind::Session, id), at, cut(false));
                }
                if let Some(id) = user {
                    self.revoke(&target(Kind::User, id), at, cut(session.is_some()));
                }
            }
        }
    }

    /// Ends all of a target's tokens, or with `cut` those that one client has been given so far.
    fn revoke(&mut self, target: &Target, at: Seconds, cut: Option<ClientCut<'_>>) {
        let report = report(
            "token-revocation",
            at,
            Some(json!(target)),
            Reaction::EndSessions,
        );
        let occurrence = self.occurrence(&Event::TokenRevoked, &report);
        let fields = |hit: &Hit<'_>| {
            let Some(cut) = &cut else {
                return occurrence.fields(hit);
            };
            let mut field = occurrence.field(hit, Fact::Cut);
            // Some issuers' access tokens name no client, and may well be this one's.
            let admitted = hit.admitting(Kind::Application, cut.client).chain([None]);
            field.only.insert(Kind::Application, admitted.collect());
            if cut.only_without_session {
                field.only.insert(Kind::Session, vec![None]);
            }
            vec![field]
        };
        let hits = self
            .scope
            .exactly(target.issuer.as_ref(), target.kind, &target.id);
        self.record(report, hits.map(|hits| on_each(hits, fields)));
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
        Occurrence {
            event,
            reaction: report.reaction,
            source: &self.sender.source,
            at: report.at,
            arrived: self.arrival.counted,
            session_lives_on: self.session_lives_on,
            is_refresh_token: self.message.refresh_token,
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
            Err(Miss { cause, why }) => {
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
            facts::add_for_former_names(&mut fields, self.sender);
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

/// What a risk event says that its subject is.
fn principal(members: &Claims) -> Option<Kind> {
    let said = members.get("principal")?.as_str()?;
    Kind::ALL
        .into_iter()
        .find(|kind| *kind != Kind::Issuer && said.eq_ignore_ascii_case(kind.name()))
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
