//! Which plain keys follow from a record. Since records merge in any order, so do the keys.

use std::time::Duration;

use rescind_schemas::{Anchor, Command, Fact, Field, Kind, Record, Seconds};

pub(super) struct PlainKey {
    pub name: String,
    /// `None` if the key must not exist.
    pub presence: Option<Presence>,
}

pub(super) struct Presence {
    /// The time of its event, and the key's value.
    pub since: Seconds,
    /// The last second in which it counts, unless it lasts for ever.
    pub until: Option<Seconds>,
}

/// The part of a command that plain keys can express, if there is one.
pub(super) fn expressible(command: &Command) -> Option<Record> {
    if !matches!(command.anchor.kind, Kind::User | Kind::Token) {
        return None;
    }
    let fields = command.fields.iter().filter(|field| is_expressible(field));
    let record = Record::new(command.epoch.unwrap_or_default(), fields.cloned().collect());
    (!record.is_empty()).then_some(record)
}

/// Every plain key of the anchor. `lifetime` is how long `revocation:sub` lasts, from its event.
pub(super) fn plain_keys(anchor: &Anchor, record: &Record, lifetime: Duration) -> Vec<PlainKey> {
    let key = |start: &str, presence| PlainKey {
        name: format!("{start}:{}", anchor.id),
        presence,
    };
    let fields = record.fields();
    if anchor.kind == Kind::Token {
        return vec![key(
            "revocation:jti",
            latest(fields, |field| field.fact == Fact::Deny),
        )];
    }
    let mut revoked = latest(fields, |field| {
        matches!(field.fact, Fact::End | Fact::Expire)
    });
    if let Some(revoked) = &mut revoked {
        revoked.until = Some(revoked.since + lifetime);
    }
    let stands = |hold: &Field| {
        !fields
            .iter()
            .any(|other| other.lifts(hold) || other.resets(hold))
    };
    let disabled = latest(fields, |field| {
        matches!(field.fact, Fact::Disable { .. } | Fact::Purge { .. }) && stands(field)
    });
    let compromised = latest(fields, |field| {
        matches!(field.fact, Fact::Compromise { .. }) && stands(field)
    });
    vec![
        key("revocation:sub", revoked),
        key("account:disabled", disabled),
        key("account:credential-reset-required", compromised),
    ]
}

/// No plain key can be narrowed, or depend on a route's policy.
fn is_expressible(field: &Field) -> bool {
    let is_policy = matches!(
        field.fact,
        Fact::Compliance { .. } | Fact::Assurance { .. } | Fact::Risk { .. } | Fact::Claim { .. }
    );
    field.only.is_empty() && !is_policy
}

fn latest(fields: &[Field], counts: impl Fn(&Field) -> bool) -> Option<Presence> {
    let field = fields
        .iter()
        .filter(|field| counts(field))
        .max_by_key(|field| field.at)?;
    Some(Presence {
        since: field.at,
        until: field.until,
    })
}
