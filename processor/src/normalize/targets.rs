//! Messages that name exactly what to do, and to what: token revocations and operators' orders.

use rescind_schemas::{
    Cause, Event, Fact, Field, Instruction, Issuer, Kind, Order, Reaction, Revoked, Seconds, Target,
};
use rescind_trust::Hit;
use serde_json::json;

use super::normalizer::{Normalizer, new_report, on_each, present, with_whole_tokens};
use crate::facts::Occurrence;

/// Which tokens go with a refresh token whose issuer names no grant.
struct ClientCut<'a> {
    client: &'a str,
    only_without_session: bool,
}

impl Normalizer<'_> {
    pub(super) fn token_revocation(&mut self, issuer: &Issuer, revoked: &Revoked, at: Seconds) {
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
                if let Some(id) = session {
                    let cut = ClientCut {
                        client,
                        only_without_session: false,
                    };
                    self.revoke(&target(Kind::Session, id), at, Some(cut));
                }
                if let Some(id) = user {
                    let cut = ClientCut {
                        client,
                        only_without_session: session.is_some(),
                    };
                    self.revoke(&target(Kind::User, id), at, Some(cut));
                }
            }
        }
    }

    /// Ends all of a target's tokens, or with `cut` those that one client has been given so far.
    fn revoke(&mut self, target: &Target, at: Seconds, cut: Option<ClientCut<'_>>) {
        let subject = Some(json!(target));
        let report = new_report("token-revocation", at, subject, Reaction::EndSessions);
        let occurrence = self.occurrence(&Event::TokenRevoked, &report);
        let fields = |hit: &Hit<'_>| match &cut {
            Some(cut) => vec![cut.field(&occurrence, hit)],
            None => occurrence.fields(hit),
        };
        let hits = self
            .scope
            .exactly(target.issuer.as_ref(), target.kind, &target.id);
        let writes = hits.map(|hits| on_each(hits, fields));
        self.record(report, writes);
    }

    pub(super) fn order(&mut self, order: &Order, at: Seconds) {
        let undoes = match order.instruction {
            Instruction::Undo { message } => Some(message),
            _ => None,
        };
        let members = present(json!({
            "operator": order.operator,
            "reason": order.reason,
            "undoes": undoes,
        }));
        let (name, target, reaction) = match &order.instruction {
            Instruction::Revoke { target, reaction } => ("revoke", target, *reaction),
            Instruction::Release { target } => ("release", target, Reaction::Enable),
            // What it takes back is in the log, which the retrier reads.
            Instruction::Undo { .. } => {
                let mut report = new_report("undo", at, None, Reaction::Record);
                report.members = members;
                report.cause = Cause::UndoPending;
                return self.record(report, Ok(Vec::new()));
            }
        };
        let mut report = new_report(name, at, Some(json!(target)), reaction);
        report.members = members;
        let occurrence = self.occurrence(&Event::SessionsEnded, &report);
        let fields = |hit: &Hit<'_>| match order.instruction {
            Instruction::Release { .. } => vec![occurrence.field(hit, Fact::Release)],
            _ => occurrence.fields(hit),
        };
        let hits = self
            .scope
            .exactly(target.issuer.as_ref(), target.kind, &target.id);
        let writes = hits.map(|hits| on_each(with_whole_tokens(hits), fields));
        self.record(report, writes);
    }
}

impl ClientCut<'_> {
    fn field(&self, occurrence: &Occurrence<'_>, hit: &Hit<'_>) -> Field {
        let mut field = occurrence.field(hit, Fact::Cut);
        // `None` admits a token that names no client. Some issuers' do not, and it may well be this one's.
        let admitted = hit.admitting(Kind::Application, self.client).chain([None]);
        field.only.insert(Kind::Application, admitted.collect());
        if self.only_without_session {
            field.only.insert(Kind::Session, vec![None]);
        }
        field
    }
}
