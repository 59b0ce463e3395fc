//! What the records say about one token, whatever the route.

use rescind_schemas::{Claims, Fact, Field, Kind, Record, Risk, Seconds, claim, claim_texts};
use serde_json::Value;

use crate::{Ground, Reason, Refusal, Token};

/// The live fields that concern a token, each with the index of the identifier that it hangs on.
pub(crate) struct Standing<'a> {
    token: &'a Token,
    fields: Vec<Held<'a>>,
}

pub(crate) type Held<'a> = (usize, &'a Field);

impl<'a> Standing<'a> {
    pub fn new(token: &'a Token, records: &'a [(usize, Record)], now: Seconds) -> Self {
        let fields = records
            .iter()
            .flat_map(|(anchor, record)| record.fields().iter().map(|field| (*anchor, field)));
        Self {
            token,
            fields: fields
                .filter(|(_, field)| field.is_live(now) && token.is_among(&field.only))
                .collect(),
        }
    }

    pub fn revocation(&self) -> Option<Refusal> {
        let mut refusing: Vec<_> = self
            .fields
            .iter()
            .filter_map(|&held| Some((self.refuses(held)?, held)))
            .collect();
        refusing.sort();
        let reason = refusing.first()?.0;
        Some(because(reason, refusing.into_iter().map(|(_, held)| held)))
    }

    /// A device that is out of compliance.
    pub fn failed_device(&self) -> Option<Held<'a>> {
        self.fields.iter().copied().find(|&(anchor, failure)| {
            let Fact::Compliance {
                source,
                device,
                compliant: false,
            } = &failure.fact
            else {
                return false;
            };
            let restored = Fact::Compliance {
                source: source.clone(),
                device: *device,
                compliant: true,
            };
            let is_the_device = |other| Some(self.token.keys[other]) == *device;
            !self.is_lifted((anchor, failure))
                && !self.after(failure).any(|(other, later)| {
                    (other == anchor && later.fact == restored)
                        || (is_the_device(other) && later.fact == Fact::Release)
                })
        })
    }

    /// The highest of the levels that each source last gave each principal.
    pub fn risk(&self) -> Option<(Risk, Held<'a>)> {
        let current = self.fields.iter().filter_map(|&(anchor, field)| {
            let Fact::Risk { source, level } = &field.fact else {
                return None;
            };
            let replaced = self.successors(field).any(|(other, later)| {
                matches!(&later.fact, Fact::Risk { source: theirs, .. } if theirs == source)
                    && self.are_one(anchor, other)
            });
            (!replaced && !self.is_lifted((anchor, field))).then_some((*level, (anchor, field)))
        });
        current.max()
    }

    /// The levels that the token counts as no stronger than: each party's latest, if it came after the login.
    pub fn assurance_caps(&self) -> impl Iterator<Item = (&'a str, Held<'a>)> {
        self.fields.iter().filter_map(|&(anchor, field)| {
            let Fact::Assurance { level } = &field.fact else {
                return None;
            };
            let replaced = self.successors(field).any(|(other, later)| {
                matches!(later.fact, Fact::Assurance { .. })
                    && self.party(other) == self.party(anchor)
            });
            (!replaced && self.token.authenticated_at <= field.at)
                .then_some((level.as_str(), (anchor, field)))
        })
    }

    /// The values that the token has for a claim, without those that its latest change no longer lists.
    pub fn values(&self, name: &str) -> Vec<String> {
        let mut values = words(
            name,
            claim(self.token.claims(), name)
                .into_iter()
                .flat_map(claim_texts),
        );
        for (_, kept) in self
            .changes()
            .filter(|(changed, _)| is_within(name, changed))
        {
            let kept = words(name, kept.iter());
            values.retain(|value| kept.contains(value));
        }
        values
    }

    /// Each claim that has lost a value, in the shape that the token gives it; `null` if a single value is gone.
    pub fn reduced_claims(&self) -> Claims {
        let reduced = self.changes().filter_map(|(name, _)| {
            let (had, left) = (claim(self.token.claims(), name)?, self.values(name));
            let value = match had {
                Value::Object(_) => Value::Null,
                _ if left.len() == words(name, claim_texts(had)).len() => return None,
                Value::Array(elements) => elements
                    .iter()
                    .filter(|it| claim_texts(it).any(|text| left.contains(&text.into())))
                    .cloned()
                    .collect(),
                _ if left.is_empty() => Value::Null,
                _ => left.join(" ").into(),
            };
            Some((name.to_owned(), value))
        });
        reduced.collect()
    }

    /// The changes of claims that no later one replaces. An actor's claims are not the subject's.
    fn changes(&self) -> impl Iterator<Item = (&'a str, &'a [String])> {
        self.fields.iter().filter_map(|&(anchor, field)| {
            let Fact::Claim { name, values } = &field.fact else {
                return None;
            };
            let replaced = self.successors(field).any(|(other, later)| {
                matches!(&later.fact, Fact::Claim { name: theirs, .. } if theirs == name)
                    && self.are_one(anchor, other)
            });
            let applies = self.party(anchor) == 0 && self.token.issued_at <= field.at && !replaced;
            applies.then_some((name.as_str(), values.as_slice()))
        })
    }

    fn refuses(&self, held @ (anchor, field): Held<'_>) -> Option<Reason> {
        let (reason, applies) = match &field.fact {
            Fact::Purge { .. } => (Reason::AccountPurged, !self.is_lifted(held)),
            Fact::Disable { .. } => (Reason::AccountDisabled, !self.is_lifted(held)),
            Fact::Compromise { .. } => (
                Reason::CredentialResetRequired,
                !self.is_lifted(held) && !self.is_reset(held),
            ),
            Fact::Deny => match self.token.identifiers[anchor].kind {
                Kind::Token => (Reason::TokenRevoked, true),
                Kind::Grant => (Reason::GrantRevoked, true),
                _ => (Reason::SessionRevoked, true),
            },
            Fact::Cut => (Reason::GrantRevoked, self.token.issued_at <= field.at),
            Fact::End => (
                Reason::SubjectRevoked,
                self.token.authenticated_at <= field.at,
            ),
            Fact::Expire => (Reason::TokenOutdated, self.token.issued_at <= field.at),
            _ => return None,
        };
        applies.then_some(reason)
    }

    fn is_lifted(&self, (anchor, hold): Held<'_>) -> bool {
        self.fields
            .iter()
            .any(|(other, field)| *other == anchor && field.lifts(hold))
    }

    /// By any source, under any identifier of the same person.
    fn is_reset(&self, (anchor, compromise): Held<'_>) -> bool {
        self.fields
            .iter()
            .any(|(other, field)| field.resets(compromise) && self.are_one(anchor, *other))
    }

    /// The later fields that can replace a level. What a token does not carry cannot excuse it, so one that is
    /// narrowed to another device or session does not count merely because the token names none.
    fn successors(&self, field: &Field) -> impl Iterator<Item = Held<'a>> {
        let carries = |kind: &Kind| self.token.identifiers.iter().any(|it| it.kind == *kind);
        self.after(field)
            .filter(move |(_, later)| later.only == field.only || later.only.keys().all(carries))
    }

    /// Strictly later, so that a tie refuses.
    fn after(&self, field: &Field) -> impl Iterator<Item = Held<'a>> {
        let at = field.at;
        self.fields
            .iter()
            .copied()
            .filter(move |(_, later)| later.at > at)
    }

    /// Whether two identifiers name the same thing.
    fn are_one(&self, one: usize, other: usize) -> bool {
        let is_person = |index: usize| self.token.identifiers[index].kind.is_person();
        one == other || (is_person(one) && is_person(other) && self.party(one) == self.party(other))
    }

    fn party(&self, identifier: usize) -> usize {
        self.token.identifiers[identifier].party
    }
}

pub(crate) fn because<'a>(reason: Reason, grounds: impl IntoIterator<Item = Held<'a>>) -> Refusal {
    let grounds = grounds.into_iter().map(|(identifier, field)| Ground {
        identifier,
        field: field.clone(),
    });
    Refusal {
        reason,
        detail: None,
        grounds: grounds.collect(),
    }
}

/// Scopes are one string of words; any other claim's values are taken whole.
fn words(name: &str, texts: impl Iterator<Item = impl AsRef<str>>) -> Vec<String> {
    match name {
        "scope" | "scp" => texts
            .flat_map(|text| {
                text.as_ref()
                    .split_whitespace()
                    .map(String::from)
                    .collect::<Vec<_>>()
            })
            .collect(),
        _ => texts.map(|text| text.as_ref().to_owned()).collect(),
    }
}

/// A change that empties `realm_access` also empties `realm_access.roles`.
fn is_within(name: &str, changed: &str) -> bool {
    name.strip_prefix(changed)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}
