//! What a reaction writes on an anchor, and for how long.

use rescind_schemas::{
    Claims, Event, Fact, Field, Kind, LEEWAY, Only, Reaction, Risk, Seconds, Source, claim_texts,
};

use crate::resolve::Hit;

/// A change with more than this outdates the tokens instead.
const MAX_UPDATED_BYTES: usize = 8 << 10;
const MAX_UPDATED_CLAIMS: usize = 64;

/// One event, with the reaction that the configuration gives it.
pub(crate) struct Occurrence<'a> {
    pub event: &'a Event,
    pub reaction: Reaction,
    pub source: &'a Source,
    pub at: Seconds,
    pub arrived: Seconds,
}

impl Occurrence<'_> {
    /// A credential change lifts a reset whatever the reaction, or a recorded one would lock its user out for good.
    pub fn writes(&self) -> bool {
        self.reaction != Reaction::Record || matches!(self.event, Event::CredentialChanged { .. })
    }

    pub fn fields(&self, hit: &Hit<'_>) -> Vec<Field> {
        let source = self.source.clone();
        let kind = hit.anchor.kind;
        let end = if matches!(kind, Kind::Session | Kind::Grant | Kind::Token) {
            Fact::Deny
        } else {
            Fact::End
        };
        let expire = if kind == Kind::Token {
            Fact::Deny
        } else {
            Fact::Expire
        };
        let mut facts = match (self.reaction, self.event) {
            (Reaction::Record, _) => vec![],
            (Reaction::EndSessions, _) => vec![end],
            (Reaction::UpdateClaims, Event::ClaimsChanged(claims))
                if let Some(facts) = updates(claims) =>
            {
                facts
            }
            (Reaction::ExpireTokens | Reaction::UpdateClaims, _) => vec![expire],
            (Reaction::Disable, _) => vec![end, Fact::Disable { source }],
            (Reaction::Enable, _) => vec![Fact::Enable { source }],
            (Reaction::Purge, _) => vec![end, Fact::Purge { source }],
            (Reaction::RequireReset, Event::CredentialCompromised { credential }) => {
                vec![
                    end,
                    Fact::Compromise {
                        source,
                        credential: credential.clone(),
                    },
                ]
            }
            (Reaction::RequireReset, _) => vec![
                end,
                Fact::Compromise {
                    source,
                    credential: None,
                },
            ],
            (Reaction::Watch, Event::ComplianceChanged { compliant }) => {
                return self.compliance(hit, *compliant);
            }
            (Reaction::Watch, Event::AssuranceChanged { level }) => vec![Fact::Assurance {
                level: level.clone(),
            }],
            (Reaction::Watch, Event::RiskChanged(level)) => vec![Fact::Risk {
                source,
                level: *level,
            }],
            (Reaction::Watch, event) if event.default_reaction() == Reaction::Record => {
                vec![Fact::Risk {
                    source,
                    level: Risk::Medium,
                }]
            }
            (Reaction::Watch, _) => vec![Fact::Risk {
                source,
                level: Risk::High,
            }],
        };
        match self.event {
            // It would lift the very reset that it asks for.
            Event::CredentialChanged { .. } if self.reaction == Reaction::RequireReset => {}
            Event::CredentialChanged { credential, .. } => facts.push(Fact::Changed {
                credential: credential.clone(),
            }),
            Event::IdentifierRecycled => facts.push(Fact::Recycle {
                source: self.source.clone(),
            }),
            _ => {}
        }
        facts
            .into_iter()
            .map(|fact| self.field(hit, fact))
            .collect()
    }

    pub fn field(&self, hit: &Hit<'_>, fact: Fact) -> Field {
        let lifetime = match fact {
            // The token's `iat` may be ahead of the clock that dated the event.
            Fact::Deny if hit.anchor.kind == Kind::Token => {
                Some(hit.issuer.token_horizon() + LEEWAY)
            }
            Fact::End | Fact::Deny | Fact::Assurance { .. } => Some(hit.issuer.login_horizon()),
            Fact::Expire | Fact::Cut | Fact::Risk { .. } | Fact::Claim { .. } => {
                Some(hit.issuer.token_horizon())
            }
            Fact::Purge { .. }
            | Fact::Disable { .. }
            | Fact::Enable { .. }
            | Fact::Compromise { .. }
            | Fact::Changed { .. }
            | Fact::Recycle { .. }
            | Fact::Release
            | Fact::Compliance { .. } => None,
        };
        let until = lifetime.map(|lifetime| self.at + lifetime);
        Field {
            fact,
            only: hit.only.clone(),
            at: self.at,
            until,
            arrived: self.arrived,
        }
    }

    /// On a user, each device has its own state: lasting for its own tokens, and passing for those that name none.
    fn compliance(&self, hit: &Hit<'_>, compliant: bool) -> Vec<Field> {
        let field = |device| {
            self.field(
                hit,
                Fact::Compliance {
                    source: self.source.clone(),
                    device,
                    compliant,
                },
            )
        };
        if !hit.anchor.kind.is_person() {
            return vec![field(None)];
        }
        let passing = |field| Field {
            until: Some(self.at + hit.issuer.login_horizon()),
            ..field
        };
        if hit.devices.is_empty() {
            return vec![passing(field(None))];
        }
        let on = |device, carried| {
            let only = hit
                .only
                .clone()
                .into_iter()
                .chain([(Kind::Device, vec![carried])])
                .collect::<Only>();
            Field {
                only,
                ..field(Some(device))
            }
        };
        hit.devices
            .iter()
            .flat_map(|&device| [on(device, Some(device)), passing(on(device, None))])
            .collect()
    }
}

/// One fact for each claim, a nested one under its dotted name. `None` if they cannot stand for the change.
fn updates(claims: &Claims) -> Option<Vec<Fact>> {
    let (mut facts, mut room) = (Vec::new(), MAX_UPDATED_BYTES);
    let mut fitting = |text: &str| {
        room = room.checked_sub(text.len() + 1)?;
        Some(text.to_owned())
    };
    let mut pending = vec![(String::new(), claims)];
    while let Some((prefix, members)) = pending.pop() {
        for (name, value) in members {
            let name = fitting(&format!("{prefix}{name}"))?;
            match value.as_object().filter(|inner| !inner.is_empty()) {
                Some(inner) => pending.push((name + ".", inner)),
                None => {
                    let values = claim_texts(value)
                        .map(|text| fitting(&text))
                        .collect::<Option<_>>()?;
                    facts.push(Fact::Claim { name, values });
                }
            }
        }
    }
    (1..=MAX_UPDATED_CLAIMS)
        .contains(&facts.len())
        .then_some(facts)
}
