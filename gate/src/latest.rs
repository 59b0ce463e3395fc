//! Which of a subject's fields have been overtaken by later ones.
//!
//! A hold is lifted by a later release, and a level is replaced by a later level. Comparing every
//! pair would make a user with thousands of events slow to check. Only the latest field on each
//! topic can matter, so one pass finds those, and each question is then a few look-ups.

use std::collections::HashMap;

use rescind_schemas::{ALL_FACTORS, Fact, Field, Key, Only, Source};

/// A field, and whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry<'a> {
    /// The index of the identifier that it hangs on.
    pub identifier: usize,
    pub field: &'a Field,
    pub principal: Principal,
    /// 0 for the token's subject, 1 and up for its actors.
    pub party: usize,
    /// It is narrowed, if at all, only by kinds that the token carries.
    ///
    /// A level for one laptop reaches the tokens that name no device, but must not replace the level
    /// that another laptop gave them. So a field that is not certain replaces only its like.
    pub is_certain: bool,
}

/// What an identifier names. A user's id, address and number are one person.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Principal {
    Person { party: usize },
    Other { identifier: usize },
}

pub(crate) struct Latest<'a>(HashMap<Topic<'a>, &'a Field>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Topic<'a> {
    Release {
        identifier: usize,
    },
    Enable {
        identifier: usize,
        source: &'a Source,
    },
    Recycle {
        identifier: usize,
        source: &'a Source,
    },
    Compliant {
        identifier: usize,
        source: &'a Source,
        device: Option<Key>,
    },
    /// Without a type, the latest change of any.
    Changed {
        principal: Principal,
        credential: Option<&'a str>,
    },
    /// Without `only`, the latest that is certain.
    Level {
        scale: Scale<'a>,
        only: Option<&'a Only>,
    },
}

/// Levels on one scale replace each other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scale<'a> {
    Risk {
        principal: Principal,
        source: &'a Source,
    },
    Assurance {
        party: usize,
    },
    Claim {
        principal: Principal,
        name: &'a str,
    },
}

impl<'a> Latest<'a> {
    pub fn new(entries: &[Entry<'a>]) -> Self {
        let mut latest = Self(HashMap::new());
        for entry in entries {
            for topic in entry.topics().into_iter().flatten() {
                let known = latest.0.entry(topic).or_insert(entry.field);
                if entry.field.at > known.at {
                    *known = entry.field;
                }
            }
        }
        latest
    }

    /// Whether an operator, or the hold's own source, has lifted it.
    pub fn is_lifted(&self, hold: &Entry<'a>) -> bool {
        let identifier = hold.identifier;
        let lifts = |topic| {
            self.0
                .get(&topic)
                .is_some_and(|field| field.lifts(hold.field))
        };
        lifts(Topic::Release { identifier })
            || source_of(&hold.field.fact).is_some_and(|source| {
                lifts(Topic::Enable { identifier, source })
                    || lifts(Topic::Recycle { identifier, source })
            })
    }

    /// Whether the credential has changed, by any source and under any identifier of that person.
    pub fn is_reset(&self, compromise: &Entry<'a>) -> bool {
        let Fact::Compromise { credential, .. } = &compromise.field.fact else {
            return false;
        };
        let principal = compromise.principal;
        [None, credential.as_deref(), Some(ALL_FACTORS)]
            .into_iter()
            .filter_map(|credential| {
                self.0.get(&Topic::Changed {
                    principal,
                    credential,
                })
            })
            .any(|change| change.resets(compromise.field))
    }

    /// Whether the source that found a device out of compliance has found it compliant since.
    pub fn is_restored(&self, failure: &Entry<'a>) -> bool {
        let Fact::Compliance { source, device, .. } = &failure.field.fact else {
            return false;
        };
        let topic = Topic::Compliant {
            identifier: failure.identifier,
            source,
            device: *device,
        };
        self.is_after(&topic, failure.field)
    }

    /// Whether an operator has released an identifier since `field`.
    pub fn is_released_since(&self, identifier: usize, field: &Field) -> bool {
        self.is_after(&Topic::Release { identifier }, field)
    }

    /// Whether a risk, an assurance or a claim's values have been set anew.
    pub fn is_replaced(&self, level: &Entry<'a>) -> bool {
        let Some(scale) = level.scale() else {
            return false;
        };
        [None, Some(&level.field.only)]
            .into_iter()
            .any(|only| self.is_after(&Topic::Level { scale, only }, level.field))
    }

    /// Strictly later, so that a tie refuses.
    fn is_after(&self, topic: &Topic<'a>, field: &Field) -> bool {
        self.0.get(topic).is_some_and(|latest| latest.at > field.at)
    }
}

impl<'a> Entry<'a> {
    fn topics(&self) -> [Option<Topic<'a>>; 2] {
        let Self {
            identifier,
            principal,
            ..
        } = *self;
        if let Some(scale) = self.scale() {
            let only = (!self.is_certain).then_some(&self.field.only);
            return [Some(Topic::Level { scale, only }), None];
        }
        let topic = match &self.field.fact {
            Fact::Release => Topic::Release { identifier },
            Fact::Enable { source } => Topic::Enable { identifier, source },
            Fact::Recycle { source } => Topic::Recycle { identifier, source },
            Fact::Compliance {
                source,
                device,
                compliant: true,
            } => Topic::Compliant {
                identifier,
                source,
                device: *device,
            },
            Fact::Changed { credential } => {
                return [None, credential.as_deref()].map(|credential| {
                    Some(Topic::Changed {
                        principal,
                        credential,
                    })
                });
            }
            _ => return [None, None],
        };
        [Some(topic), None]
    }

    fn scale(&self) -> Option<Scale<'a>> {
        let Self {
            principal, party, ..
        } = *self;
        match &self.field.fact {
            Fact::Risk { source, .. } => Some(Scale::Risk { principal, source }),
            Fact::Assurance { .. } => Some(Scale::Assurance { party }),
            Fact::Claim { name, .. } => Some(Scale::Claim { principal, name }),
            _ => None,
        }
    }
}

/// Who put a hold or a level there.
pub(crate) fn source_of(fact: &Fact) -> Option<&Source> {
    match fact {
        Fact::Purge { source }
        | Fact::Disable { source }
        | Fact::Compromise { source, .. }
        | Fact::Compliance { source, .. }
        | Fact::Risk { source, .. } => Some(source),
        _ => None,
    }
}
