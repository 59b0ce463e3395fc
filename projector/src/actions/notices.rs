//! From an enforced event to whom it hit at one issuer.
//!
//! The commands say which of a subject's names its sender may speak for. The subject itself says how narrow it is,
//! since the gate widens what an issuer's tokens cannot tell apart, and an action must not.

use std::collections::BTreeMap;

use rescind_schemas::{
    Anchor, Claims, Complex, Event, EventReport, Kind, Name, Notice, Outcome, Reaction, Signal,
    Subject, Target,
};
use rescind_trust::TokenIssuer;
use serde::Deserialize;
use serde_json::{Value, json};

/// The reports that name their target exactly, where an event has a subject. An undo is never delivered.
pub(super) const ORDERS: [&str; 3] = ["revoke", "release", "token-revocation"];

/// One for each scope: a bare `opaque` may be a session as well as a user. None if the issuer is not concerned.
pub(super) fn notices(
    outcome: &Outcome,
    report: &EventReport,
    issuer: &TokenIssuer,
) -> Vec<Notice> {
    let (Some(source), Some(subject)) = (&outcome.source, &report.subject) else {
        return Vec::new();
    };
    let blank = Notice {
        message: outcome.message,
        source: source.clone(),
        arrived_at: outcome.arrived_at,
        issuer: issuer.iss.clone(),
        event: report.name.clone(),
        at: report.at,
        reaction: report.reaction,
        members: report.members.clone(),
        scope: Kind::User,
        whole: true,
        ids: BTreeMap::new(),
        narrowed_by: Claims::new(),
    };
    let reader = Reader { outcome, issuer };
    if ORDERS.contains(&report.name.as_str()) {
        return Vec::from_iter(
            Target::deserialize(subject)
                .ok()
                .and_then(|target| reader.exact(blank, target)),
        );
    }
    match Subject::parse(subject) {
        Ok(Subject::Simple(names)) => reader.simple(&blank, &names),
        Ok(Subject::Complex(complex)) => Vec::from_iter(reader.complex(blank, &complex, subject)),
        Err(_) => Vec::new(),
    }
}

/// The event that a notice is about, and its default reaction.
pub(super) fn meaning(notice: &Notice) -> (Event, Reaction) {
    let signal = json!({"signal_type": notice.event, "source": "", "severity": notice.members.get("severity")});
    Signal::deserialize(signal)
        .map(|signal| signal.meaning())
        .unwrap_or_else(|_| {
            let event =
                Event::parse(&notice.event, &notice.members).unwrap_or(Event::Informational);
            let reaction = event.default_reaction();
            (event, reaction)
        })
}

pub(super) fn scope_of(kind: Kind) -> Kind {
    if kind.is_person() { Kind::User } else { kind }
}

struct Reader<'a> {
    outcome: &'a Outcome,
    issuer: &'a TokenIssuer,
}

impl Reader<'_> {
    fn exact(&self, blank: Notice, Target { kind, id, .. }: Target) -> Option<Notice> {
        let command = self
            .outcome
            .commands
            .iter()
            .find(|command| command.anchor.issuer == self.issuer.iss)?;
        let whole = command.fields.iter().all(|field| field.only.is_empty());
        Some(Notice {
            scope: scope_of(kind),
            whole,
            ids: [(kind, vec![id])].into(),
            ..blank
        })
    }

    fn simple(&self, blank: &Notice, names: &[Name]) -> Vec<Notice> {
        let mut notices = BTreeMap::new();
        for name in names {
            let kinds = Kind::ALL
                .into_iter()
                .filter(|it| *it == name.kind || !(it.is_person() || *it == Kind::Issuer));
            for kind in kinds.filter(|kind| self.was_hit(*kind, name)) {
                let scope = scope_of(kind);
                add(
                    notices.entry(scope).or_insert_with(|| Notice {
                        scope,
                        ..blank.clone()
                    }),
                    kind,
                    name,
                );
            }
        }
        notices.into_values().collect()
    }

    fn complex(&self, mut notice: Notice, complex: &Complex, sent: &Value) -> Option<Notice> {
        for name in complex.member(Kind::User).into_iter().flatten() {
            let kind = if name.kind.is_person() {
                name.kind
            } else {
                Kind::User
            };
            if self.was_hit(kind, name) {
                add(&mut notice, kind, name);
            }
        }
        let (event, has_user) = (meaning(&notice).0, !notice.ids.is_empty());
        if has_user && event.concerns_the_account() {
            return Some(notice);
        }

        // A device is out of compliance in every session.
        let any_session = matches!(event, Event::ComplianceChanged { .. })
            && complex.member(Kind::Device).is_some();
        let mut members = complex
            .members
            .iter()
            .filter(|(kind, _)| !(any_session && *kind == Kind::Session));
        let (first, names) = members.next()?;
        if *first != Kind::User {
            let kind = |name: &Name| {
                if (*first, name.kind) == (Kind::Session, Kind::Token) {
                    name.kind
                } else {
                    *first
                }
            };
            let hit: Vec<_> = names
                .iter()
                .filter(|name| self.was_hit(kind(name), name))
                .collect();
            // Where tokens carry no session, only the user has a command.
            let names = if hit.is_empty() && has_user {
                names.iter().collect()
            } else {
                hit
            };
            notice.scope = kind(names.first()?);
            names
                .into_iter()
                .for_each(|name| add(&mut notice, kind(name), name));
        } else if !has_user {
            return None;
        }

        let others: Vec<_> = members.filter(|(kind, _)| *kind != Kind::User).collect();
        for (kind, names) in &others {
            names.iter().for_each(|name| add(&mut notice, *kind, name));
        }
        for member in others
            .iter()
            .map(|(kind, _)| kind.name())
            .chain(complex.skipped.iter().map(String::as_str))
        {
            notice.narrowed_by.extend(
                sent.get(member)
                    .map(|value| (member.to_owned(), value.clone())),
            );
        }
        // Providers name a user's tenant as a matter of course. It narrows only where tokens have one.
        let narrows = |kind: &Kind| {
            !matches!(kind, Kind::Tenant | Kind::Group) || self.issuer.config.claims.maps(*kind)
        };
        let is_narrowed = Kind::ALL
            .into_iter()
            .filter(narrows)
            .any(|it| notice.narrowed_by.contains_key(it.name()));
        notice.whole = *first == Kind::Session || !is_narrowed;
        Some(notice)
    }

    fn was_hit(&self, kind: Kind, name: &Name) -> bool {
        let anchor = Anchor::new(&self.issuer.iss, kind, &name.id);
        self.outcome
            .commands
            .iter()
            .any(|command| command.anchor == anchor)
    }
}

fn add(notice: &mut Notice, kind: Kind, name: &Name) {
    let ids = notice.ids.entry(kind).or_default();
    if !ids.contains(&name.id) {
        ids.push(name.id.clone());
    }
}
