//! One delivery as an auditor reads it: what arrived, from whom, why, and what it caused.

use std::fmt::Display;

use rescind_schemas::{
    Cause, Claims, Command, EventReport, Fact, Field, Kind, MessageId, Millis, Name, Reaction,
    Seconds, Source, Subject, Target, V1, Via,
};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use crate::ledger::Delivery;

#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    pub v: V1,
    pub id: MessageId,
    /// When this copy entered the journal.
    #[serde(serialize_with = "text")]
    pub time: Millis,
    #[serde(serialize_with = "optional_text")]
    pub processed_at: Option<Millis>,
    #[serde(serialize_with = "optional_text")]
    pub source: Option<Source>,
    pub via: Option<Via>,
    /// A SET's own id, by which its sender's logs know it.
    pub jti: Option<String>,
    /// What a SET shares with the other events of the same cause.
    pub txn: Option<String>,
    /// A status, or `pending` until the processor reaches it.
    pub outcome: &'static str,
    pub cause: Option<Cause>,
    pub detail: Option<String>,
    /// Its sender had delivered it before.
    pub repeat: bool,
    /// An operator sent it through again.
    pub resent: bool,
    pub undone_by: Option<MessageId>,
    pub events: Vec<Happening>,
    pub effects: Vec<Effect>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Happening {
    pub name: String,
    #[serde(serialize_with = "text")]
    pub at: Seconds,
    /// The subject in a few words.
    pub about: String,
    pub subject: Option<Value>,
    pub operator: Option<String>,
    pub reason: Option<String>,
    pub reaction: Reaction,
    pub cause: Cause,
    pub members: Claims,
}

/// One thing that was written to the blocklists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Effect {
    pub issuer: String,
    pub kind: Kind,
    pub id: String,
    pub effect: &'static str,
    /// The level, the credential or the claim.
    pub value: Option<String>,
    /// The kinds by which it is narrowed to some of the tokens.
    pub narrowed_by: Vec<Kind>,
    #[serde(serialize_with = "optional_text")]
    pub until: Option<Seconds>,
}

impl Entry {
    pub(crate) fn new(
        Delivery {
            outcome,
            processed_at,
        }: Delivery,
    ) -> Self {
        let is_processed = processed_at.is_some();
        Self {
            v: V1,
            id: outcome.message,
            time: outcome.logged_at(),
            processed_at,
            via: outcome.via,
            jti: outcome.jti,
            txn: outcome.txn,
            outcome: if is_processed {
                outcome.status.name()
            } else {
                "pending"
            },
            cause: is_processed.then_some(outcome.cause),
            detail: outcome.detail.filter(|_| is_processed),
            repeat: false,
            resent: outcome.resent_at.is_some(),
            undone_by: None,
            events: outcome
                .events
                .into_iter()
                .map(|event| Happening::new(event, outcome.source.as_ref()))
                .collect(),
            effects: if is_processed {
                Effect::all(&outcome.commands)
            } else {
                Vec::new()
            },
            source: outcome.source,
        }
    }
}

impl Happening {
    pub(crate) fn new(event: EventReport, source: Option<&Source>) -> Self {
        // Only ingest writes these members for a client. A transmitter could write anything.
        let is_ours = matches!(source, Some(Source::Client(_)));
        let ours = |name: &str| event.members.get(name).filter(|_| is_ours).and_then(words);
        let reasons = ["reason", "reason_admin", "reason_user"]
            .into_iter()
            .filter_map(|name| event.members.get(name));
        let payloads = event
            .members
            .get("payload")
            .and_then(|payload| payload.get("reason"));
        let about = match (&event.subject, ours("undoes")) {
            (Some(subject), _) => about(subject, is_ours),
            (None, undone) => undone.map(|id| format!("message {id}")).unwrap_or_default(),
        };
        Self {
            operator: ours("operator").or_else(|| ours("source")),
            reason: reasons.chain(payloads).find_map(words),
            about,
            name: event.name,
            at: event.at,
            subject: event.subject,
            reaction: event.reaction,
            cause: event.cause,
            members: event.members,
        }
    }
}

impl Effect {
    pub(crate) fn all(commands: &[Command]) -> Vec<Self> {
        let mut all = Vec::new();
        for Command {
            anchor,
            fields,
            undoes,
            ..
        } in commands
        {
            let on = |(effect, value), narrowed_by, until| {
                let (issuer, kind, id) =
                    (anchor.issuer.to_string(), anchor.kind, anchor.id.clone());
                Self {
                    issuer,
                    kind,
                    id,
                    effect,
                    value,
                    narrowed_by,
                    until,
                }
            };
            match undoes {
                // Its fields only restate what others caused.
                Some(_) => all.push(on(("undone", None), Vec::new(), None)),
                None => all.extend(
                    fields
                        .iter()
                        .map(|it| on(name(it), it.only.keys().copied().collect(), it.until)),
                ),
            }
        }
        all.dedup();
        all
    }
}

fn name(field: &Field) -> (&'static str, Option<String>) {
    match &field.fact {
        Fact::End => ("sessions_ended", None),
        Fact::Expire => ("tokens_outdated", None),
        Fact::Cut if field.only.contains_key(&Kind::Application) => ("grant_ended", None),
        Fact::Cut => ("tokens_ended", None),
        Fact::Deny => ("revoked", None),
        Fact::Purge { .. } => ("purged", None),
        Fact::Disable { .. } => ("disabled", None),
        Fact::Enable { .. } => ("enabled", None),
        Fact::Compromise { credential, .. } => ("reset_required", credential.clone()),
        Fact::Changed { credential } => ("credential_changed", credential.clone()),
        Fact::Recycle { .. } => ("recycled", None),
        Fact::Release => ("released", None),
        Fact::Compliance { compliant, .. } => (
            if *compliant {
                "compliant"
            } else {
                "not_compliant"
            },
            None,
        ),
        Fact::Assurance { level } => ("assurance", Some(level.clone())),
        Fact::Risk { level, .. } => ("risk", Some(level.name().into())),
        Fact::Claim { name, .. } => ("claim_updated", Some(name.clone())),
    }
}

fn about(subject: &Value, may_be_target: bool) -> String {
    if let Some(Target { issuer, kind, id }) =
        Target::deserialize(subject).ok().filter(|_| may_be_target)
    {
        return format!(
            "{kind} {}",
            issuer
                .filter(|_| kind == Kind::Issuer)
                .map_or(id, |it| it.to_string())
        );
    }
    let simple = |name: &Name| {
        if name.opaque {
            name.id.clone()
        } else {
            format!("{} {}", name.kind, name.id)
        }
    };
    let parts: Vec<String> = match Subject::parse(subject) {
        Ok(Subject::Simple(names)) => names.iter().map(simple).collect(),
        Ok(Subject::Complex(complex)) => {
            let members = complex.members.iter();
            members
                .flat_map(|(kind, names)| {
                    names.iter().map(move |name| format!("{kind} {}", name.id))
                })
                .collect()
        }
        Err(_) => vec![subject.to_string()],
    };
    parts.join(", ")
}

/// A text, or one of CAEP's translations of it.
fn words(value: &Value) -> Option<String> {
    let translated = value
        .as_object()
        .and_then(|languages| languages.get("en").or_else(|| languages.values().next()));
    translated.unwrap_or(value).as_str().map(String::from)
}

pub(crate) fn text<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

pub(crate) fn optional_text<S: Serializer>(
    value: &Option<impl Display>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    value
        .as_ref()
        .map(ToString::to_string)
        .serialize(serializer)
}
