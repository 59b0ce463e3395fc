//! What the records say about one token, whatever the route.

use std::collections::HashSet;

use rescind_schemas::{Claims, Fact, Kind, Record, Risk, Seconds, claim, claim_texts};
use serde_json::Value;

use crate::{
    Ground, Reason, Refusal, Token,
    latest::{Entry, Latest, Principal},
};

/// The live fields that concern a token.
pub(crate) struct Standing<'a> {
    token: &'a Token,
    entries: Vec<Entry<'a>>,
    latest: Latest<'a>,
}

/// The values that a claim may keep.
struct Change<'a> {
    claim: &'a str,
    kept: &'a [String],
}

impl<'a> Standing<'a> {
    /// Each record comes with the index of its key among the token's.
    pub fn new(token: &'a Token, records: &'a [(usize, Record)], now: Seconds) -> Self {
        let mut entries = Vec::new();
        for (key, record) in records {
            let identifier = token.owner_of(*key);
            let party = token.identifiers[identifier].party;
            let principal = if token.identifiers[identifier].kind.is_person() {
                Principal::Person { party }
            } else {
                Principal::Other { identifier }
            };
            for field in record.fields() {
                if field.is_live(now) && token.is_among(&field.only) {
                    let is_certain = field.only.keys().all(|kind| token.carries(*kind));
                    entries.push(Entry {
                        identifier,
                        field,
                        principal,
                        party,
                        is_certain,
                    });
                }
            }
        }
        Self {
            token,
            latest: Latest::new(&entries),
            entries,
        }
    }

    pub fn revocation(&self) -> Option<Refusal> {
        let mut refusing: Vec<(Reason, Entry<'_>)> = self
            .entries
            .iter()
            .filter_map(|entry| Some((self.refuses(entry)?, *entry)))
            .collect();
        refusing.sort_by_key(|(reason, _)| *reason);
        let (reason, _) = *refusing.first()?;
        Some(because(
            reason,
            refusing.into_iter().map(|(_, entry)| entry),
        ))
    }

    /// A device that is out of compliance.
    pub fn failed_device(&self) -> Option<Entry<'a>> {
        self.entries.iter().copied().find(|entry| {
            let Fact::Compliance {
                device,
                compliant: false,
                ..
            } = &entry.field.fact
            else {
                return false;
            };
            // The failure hangs on the user, and an operator may have released the device.
            let key = self.token.keys.iter().position(|key| Some(*key) == *device);
            let is_device_released = key.is_some_and(|key| {
                self.latest
                    .is_released_since(self.token.owner_of(key), entry.field)
            });
            !is_device_released && !self.latest.is_restored(entry) && !self.latest.is_lifted(entry)
        })
    }

    /// The highest of the levels that each source last gave each principal.
    pub fn risk(&self) -> Option<(Risk, Entry<'a>)> {
        let current = self.entries.iter().filter_map(|entry| {
            let Fact::Risk { level, .. } = &entry.field.fact else {
                return None;
            };
            let counts = !self.latest.is_replaced(entry) && !self.latest.is_lifted(entry);
            counts.then_some((*level, *entry))
        });
        current.max()
    }

    /// The levels that the token counts as no stronger than: each party's latest, if it came after the login.
    pub fn assurance_caps(&self) -> impl Iterator<Item = (&'a str, Entry<'a>)> {
        self.entries.iter().filter_map(|entry| {
            let Fact::Assurance { level } = &entry.field.fact else {
                return None;
            };
            let counts =
                self.token.authenticated_at <= entry.field.at && !self.latest.is_replaced(entry);
            counts.then_some((level.as_str(), *entry))
        })
    }

    /// The values that the token has for a claim, without those that its latest change no longer lists.
    pub fn values(&self, name: &str) -> Vec<String> {
        self.values_after(name, &self.changes())
    }

    /// Each claim that has lost a value, in the shape that the token gives it; `null` if a single value is gone.
    pub fn reduced_claims(&self) -> Claims {
        let changes = self.changes();
        let (mut reduced, mut seen) = (Claims::new(), HashSet::new());
        for Change { claim: name, .. } in &changes {
            let Some(had) = claim(self.token.claims(), name).filter(|_| seen.insert(*name)) else {
                continue;
            };
            let left = self.values_after(name, &changes);
            let has_all_its_texts = left.len() == words(name, claim_texts(had)).len();
            let value = match had {
                Value::Object(_) => Value::Null,
                Value::Array(elements) => {
                    // An element that is no text, such as an object, is among no values that are left.
                    let is_left = |element: &&Value| {
                        let texts = words(name, claim_texts(element));
                        !texts.is_empty() && texts.iter().all(|text| left.contains(text))
                    };
                    Value::from_iter(elements.iter().filter(is_left).cloned())
                }
                _ if has_all_its_texts => continue,
                _ if left.is_empty() => Value::Null,
                _ => left.join(" ").into(),
            };
            if value != *had {
                reduced.insert((*name).into(), value);
            }
        }
        reduced
    }

    fn values_after(&self, name: &str, changes: &[Change<'_>]) -> Vec<String> {
        let carried = claim(self.token.claims(), name)
            .into_iter()
            .flat_map(claim_texts);
        let mut values = words(name, carried);
        for change in changes
            .iter()
            .filter(|change| is_within(name, change.claim))
        {
            let kept = words(name, change.kept.iter());
            values.retain(|value| kept.contains(value));
        }
        values
    }

    /// The changes of claims that no later one replaces. An actor's claims are not the subject's.
    fn changes(&self) -> Vec<Change<'a>> {
        let mut changes = Vec::new();
        for entry in &self.entries {
            if let Fact::Claim { name, values } = &entry.field.fact
                && entry.party == 0
                && self.token.issued_at <= entry.field.at
                && !self.latest.is_replaced(entry)
            {
                changes.push(Change {
                    claim: name,
                    kept: values,
                });
            }
        }
        changes
    }

    fn refuses(&self, entry: &Entry<'a>) -> Option<Reason> {
        let field = entry.field;
        let was_issued = self.token.issued_at <= field.at;
        let (reason, applies) = match &field.fact {
            Fact::Purge { .. } => (Reason::AccountPurged, !self.latest.is_lifted(entry)),
            Fact::Disable { .. } => (Reason::AccountDisabled, !self.latest.is_lifted(entry)),
            Fact::Compromise { .. } => (
                Reason::CredentialResetRequired,
                !self.latest.is_lifted(entry) && !self.latest.is_reset(entry),
            ),
            Fact::Deny => match self.token.identifiers[entry.identifier].kind {
                Kind::Token => (Reason::TokenRevoked, true),
                Kind::Grant => (Reason::GrantRevoked, true),
                _ => (Reason::SessionRevoked, true),
            },
            Fact::Cut if field.only.contains_key(&Kind::Application) => {
                (Reason::GrantRevoked, was_issued)
            }
            Fact::Cut => (Reason::SessionRevoked, was_issued),
            Fact::End => (
                Reason::SubjectRevoked,
                self.token.authenticated_at <= field.at,
            ),
            Fact::Expire => (Reason::TokenOutdated, was_issued),
            _ => return None,
        };
        applies.then_some(reason)
    }
}

pub(crate) fn because<'a>(reason: Reason, grounds: impl IntoIterator<Item = Entry<'a>>) -> Refusal {
    let grounds = grounds.into_iter().map(|entry| Ground {
        identifier: entry.identifier,
        field: entry.field.clone(),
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
