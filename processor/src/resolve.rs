//! From a subject to the anchors that it means, at the issuers that its sender speaks for.

use std::{collections::BTreeSet, sync::Arc};

use rescind_schemas::{
    Anchor, Cause, Complex, Event, Issuer, Key, Kind, Name, Only, Subject, SubjectError,
    token_fingerprint,
};
use rescind_trust::TokenIssuer;
use serde_json::Value;

/// Why an event gives no command, in a word and in full.
pub(crate) type Miss = (Cause, String);

/// What a sender may affect.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub speaks_for: &'a [Arc<TokenIssuer>],
    /// A transmitter's own `iss`.
    pub itself: Option<&'a Issuer>,
    /// Those that are configured, and those that ingest had discovered.
    pub critical_members: [&'a [String]; 2],
}

/// One anchor, and which of its tokens are meant.
pub(crate) struct Hit<'a> {
    pub issuer: &'a TokenIssuer,
    pub anchor: Anchor,
    pub only: Only,
    /// The devices that the subject names besides, whether or not tokens do.
    pub devices: Vec<Key>,
}

impl<'a> Scope<'a> {
    /// `principal` is what the event says that its subject is, if it does.
    pub fn resolve(
        self,
        subject: Option<&Value>,
        event: &Event,
        principal: Option<Kind>,
    ) -> Result<Vec<Hit<'a>>, Miss> {
        let subject = subject.ok_or((Cause::Malformed, "the event has no subject".to_owned()))?;
        let subject = Subject::parse(subject).map_err(|error| match error {
            SubjectError::Malformed(_) => (Cause::Malformed, error.to_string()),
            SubjectError::Unsupported(_) => (Cause::Unmatchable, error.to_string()),
        })?;
        let hits = match &subject {
            Subject::Simple(names) => {
                self.hits(names, |name| simple_kinds(name, event, principal))?
            }
            Subject::Complex(complex) => self.complex(complex, event)?,
        };
        matchable(hits)
    }

    /// One identifier, as an operator or a client names it.
    pub fn exactly(
        self,
        issuer: Option<&Issuer>,
        kind: Kind,
        id: &str,
    ) -> Result<Vec<Hit<'a>>, Miss> {
        let issuers = self
            .speaks_for
            .iter()
            .filter(|ours| issuer.is_none_or(|named| *named == ours.iss));
        let hits: Vec<_> = issuers.map(|issuer| Hit::new(issuer, kind, id)).collect();
        if hits.is_empty() {
            Err(foreign())
        } else {
            matchable(hits)
        }
    }

    fn complex(self, complex: &Complex, event: &Event) -> Result<Vec<Hit<'a>>, Miss> {
        let is_critical = |member: &&String| {
            self.critical_members
                .iter()
                .any(|members| members.contains(member))
        };
        if let Some(member) = complex.skipped.iter().find(is_critical) {
            return Err((
                Cause::Malformed,
                format!("the critical subject member {member:?} cannot be processed"),
            ));
        }
        let user = complex
            .member(Kind::User)
            .map(|names| self.hits(names, |name| vec![person(name)]))
            .transpose()?;
        let mut members = complex.members.as_slice();
        // A device is out of compliance in every session.
        if matches!(event, Event::ComplianceChanged { .. })
            && complex.member(Kind::Device).is_some()
        {
            members = members
                .split_first()
                .filter(|(first, _)| first.0 == Kind::Session)
                .map_or(members, |it| it.1);
        }
        let Some(((first, names), others)) = members.split_first() else {
            return Ok(Vec::new());
        };

        match (*first, user) {
            (_, Some(user)) if event.concerns_the_account() => Ok(user),
            (Kind::Session, user) => {
                let mut hits = self.hits(names, |name| {
                    vec![if name.kind == Kind::Token {
                        Kind::Token
                    } else {
                        Kind::Session
                    }]
                })?;
                if let Some(user) = user {
                    hits.retain(|session| {
                        user.iter()
                            .any(|hit| hit.anchor.issuer == session.anchor.issuer)
                    });
                    // A level is kept for each session, so that one's cannot replace another's. All else shares a field.
                    let is_level = matches!(
                        event,
                        Event::AssuranceChanged { .. } | Event::RiskChanged(_)
                    );
                    let names = if is_level { names.as_slice() } else { &[] };
                    hits.extend(
                        user.into_iter()
                            .map(|hit| hit.narrowed(Kind::Session, names, true)),
                    );
                }
                Ok(hits)
            }
            (first, user) => {
                // What a user's token does not carry cannot excuse it.
                let lenient = user.is_some();
                let mut hits = user.map_or_else(|| self.hits(names, |_| vec![first]), Ok)?;
                let unread = || {
                    Kind::ALL
                        .into_iter()
                        .filter(|kind| complex.skipped.iter().any(|it| it == kind.name()))
                };
                hits.retain(|hit| {
                    lenient || !unread().any(|kind| hit.issuer.config.claims.maps(kind))
                });
                if hits.is_empty() {
                    return Err((
                        Cause::Unmatchable,
                        "a member that would narrow the subject cannot be read".into(),
                    ));
                }
                let narrow = |hit: Hit<'a>| {
                    others.iter().fold(hit, |hit, (kind, names)| {
                        hit.narrowed(*kind, names, lenient)
                    })
                };
                Ok(hits.into_iter().map(narrow).collect())
            }
        }
    }

    /// A name of a foreign issuer is passed over, as long as one is left.
    fn hits(
        self,
        names: &[Name],
        kinds: impl Fn(&Name) -> Vec<Kind>,
    ) -> Result<Vec<Hit<'a>>, Miss> {
        let mut hits = Vec::new();
        for name in names {
            let named = name
                .issuer
                .as_deref()
                .filter(|iss| !self.itself.is_some_and(|itself| itself.is(iss)));
            for issuer in self
                .speaks_for
                .iter()
                .filter(|issuer| named.is_none_or(|iss| issuer.iss.is(iss)))
            {
                hits.extend(
                    kinds(name)
                        .into_iter()
                        .map(|kind| Hit::new(issuer, kind, &name.id)),
                );
            }
        }
        if hits.is_empty() {
            Err(foreign())
        } else {
            Ok(hits)
        }
    }
}

impl<'a> Hit<'a> {
    fn new(issuer: &'a TokenIssuer, kind: Kind, id: &str) -> Self {
        Self {
            issuer,
            anchor: Anchor::new(&issuer.iss, kind, id),
            only: Only::new(),
            devices: Vec::new(),
        }
    }

    /// Itself, and where an opaque token may have been mistaken for its id, that token too.
    pub fn and_as_whole_token(self) -> impl Iterator<Item = Self> {
        let Anchor { kind, id, .. } = &self.anchor;
        let may_be_whole =
            *kind == Kind::Token && self.issuer.config.opaque_tokens && !id.starts_with("sha256:");
        let whole =
            may_be_whole.then(|| Self::new(self.issuer, Kind::Token, &token_fingerprint(id)));
        std::iter::once(self).chain(whole)
    }

    /// To tokens that carry one of `names`, or with `or_none` none of that kind. An unmapped kind narrows nothing.
    fn narrowed(mut self, kind: Kind, names: &[Name], or_none: bool) -> Self {
        let keys: BTreeSet<Key> = names
            .iter()
            .map(|name| self.issuer.iss.key(kind, &name.id))
            .collect();
        if self.issuer.config.claims.maps(kind) {
            self.only.insert(
                kind,
                keys.iter()
                    .copied()
                    .map(Some)
                    .chain(or_none.then_some(None))
                    .collect(),
            );
        }
        if kind == Kind::Device {
            self.devices.extend(keys);
        }
        self
    }
}

fn simple_kinds(name: &Name, event: &Event, principal: Option<Kind>) -> Vec<Kind> {
    match (event, principal) {
        (Event::ComplianceChanged { .. }, _) => vec![Kind::Device],
        (Event::SessionRevoked, _) if name.opaque => vec![Kind::Session, Kind::User],
        (Event::TokenRevoked, _) if name.opaque => vec![Kind::Token],
        (_, Some(principal)) if name.kind == Kind::User && !principal.is_person() => {
            vec![principal, Kind::User]
        }
        _ => vec![name.kind],
    }
}

fn person(name: &Name) -> Kind {
    if name.kind.is_person() {
        name.kind
    } else {
        Kind::User
    }
}

fn matchable(mut hits: Vec<Hit<'_>>) -> Result<Vec<Hit<'_>>, Miss> {
    let first = hits.first().map(|hit| (hit.issuer, hit.anchor.kind));
    hits.retain(|hit| hit.issuer.config.claims.maps(hit.anchor.kind));
    match first {
        _ if !hits.is_empty() => Ok(hits),
        Some((issuer, kind)) => Err((
            Cause::Unmatchable,
            format!("issuers.{}.claims maps no claim to {kind}", issuer.name),
        )),
        None => Err((Cause::Malformed, "the subject names nobody".into())),
    }
}

fn foreign() -> Miss {
    (
        Cause::ForeignSubject,
        "the subject's issuer is not in its sender's speaks_for".into(),
    )
}
