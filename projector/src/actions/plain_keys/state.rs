//! Which plain keys follow from a record. Since records merge in any order, so do the keys.

use std::time::Duration;

use rescind_schemas::{Anchor, Command, Fact, Field, Kind, Record, Seconds};

/// A key, and the field that makes it exist, as its time and the last second in which it counts.
pub(super) type PlainKey = (String, Option<(Seconds, Option<Seconds>)>);

/// The part of a command that plain keys can express, if there is one. None of them can be narrowed.
pub(super) fn expressible(command: &Command) -> Option<Record> {
    let is_ours = |field: &&Field| {
        let is_policy = matches!(
            field.fact,
            Fact::Compliance { .. }
                | Fact::Assurance { .. }
                | Fact::Risk { .. }
                | Fact::Claim { .. }
        );
        field.only.is_empty() && !is_policy
    };
    let record = Record::new(
        command.epoch.unwrap_or_default(),
        command.fields.iter().filter(is_ours).cloned().collect(),
    );
    (matches!(command.anchor.kind, Kind::User | Kind::Token) && !record.is_empty())
        .then_some(record)
}

/// Every plain key of the anchor. `lifetime` is how long `revocation:sub` lasts, from its event.
pub(super) fn plain_keys(anchor: &Anchor, record: &Record, lifetime: Duration) -> Vec<PlainKey> {
    let (id, fields) = (&anchor.id, record.fields());
    let latest = |counts: &dyn Fn(&Field) -> bool| {
        fields.iter().filter(|it| counts(it)).max_by_key(|it| it.at)
    };
    let lasting = |field: &Field| (field.at, field.until);
    if anchor.kind == Kind::Token {
        return vec![(
            format!("revocation:jti:{id}"),
            latest(&|field| field.fact == Fact::Deny).map(lasting),
        )];
    }
    let revoked = latest(&|field| matches!(field.fact, Fact::End | Fact::Expire));
    let stands = |hold: &Field| {
        !fields
            .iter()
            .any(|field| field.lifts(hold) || field.resets(hold))
    };
    let disabled = latest(&|field| {
        matches!(field.fact, Fact::Disable { .. } | Fact::Purge { .. }) && stands(field)
    });
    let compromised =
        latest(&|field| matches!(field.fact, Fact::Compromise { .. }) && stands(field));
    vec![
        (
            format!("revocation:sub:{id}"),
            revoked.map(|field| (field.at, Some(field.at + lifetime))),
        ),
        (format!("account:disabled:{id}"), disabled.map(lasting)),
        (
            format!("account:credential-reset-required:{id}"),
            compromised.map(lasting),
        ),
    ]
}
