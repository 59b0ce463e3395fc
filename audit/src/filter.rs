//! Which part of the history is meant.

use std::time::Duration;

use rescind_schemas::{Kind, MessageId, Millis, Outcome, claim_texts, event_name, plain_guid};
use serde_json::Value;

use crate::undos::undoes;

/// How far before a window the first copy of a repeat is looked for. It also covers clocks that differ.
const LOOK_BACK: Duration = Duration::from_secs(86_400);
/// Members of a subject that say what kind it is, and not who.
const NOT_IDENTIFIERS: [&str; 6] = [
    "format",
    "subject_type",
    "kind",
    "iss",
    "issuer",
    "token_type",
];

/// Both ends are included.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    pub since: Option<Millis>,
    pub until: Option<Millis>,
}

/// Every list that is not empty must have a match.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub window: Window,
    pub subjects: Vec<String>,
    /// Names of transmitters and clients.
    pub sources: Vec<String>,
    pub events: Vec<String>,
    /// Statuses and causes.
    pub outcomes: Vec<String>,
    /// Each with its undos.
    pub messages: Vec<MessageId>,
    /// Senders' own ids of SETs.
    pub jtis: Vec<String>,
    pub txns: Vec<String>,
}

impl Window {
    pub(crate) fn contains(self, time: Millis) -> bool {
        self.since.is_none_or(|since| since <= time) && self.until.is_none_or(|until| time <= until)
    }

    /// Where reading must start.
    pub(crate) fn start(self) -> Option<Millis> {
        self.since
            .map(|since| since - LOOK_BACK)
            .filter(|start| *start > Millis(0))
    }
}

impl Filter {
    /// Leaves time and outcome aside, in which the deliveries of one message differ.
    pub(crate) fn concerns(&self, outcome: &Outcome) -> bool {
        let is_from = |name: &String| {
            outcome
                .source
                .as_ref()
                .is_some_and(|it| it.name() == name || it.to_string() == *name)
        };
        let has_event = |name: &String| {
            outcome
                .events
                .iter()
                .any(|it| it.name == event_name(name).unwrap_or(name))
        };
        allows(&self.sources, is_from)
            && allows(&self.events, has_event)
            && allows(&self.jtis, |jti| outcome.jti.as_ref() == Some(jti))
            && allows(&self.txns, |txn| outcome.txn.as_ref() == Some(txn))
            && allows(&self.subjects, |id| names(outcome, id))
            && allows(&self.messages, |id| {
                outcome.message == *id || undoes(outcome) == Some(*id)
            })
    }

    pub(crate) fn admits(&self, status: &str, cause: Option<&str>) -> bool {
        allows(&self.outcomes, |name| {
            name == status || Some(name.as_str()) == cause
        })
    }
}

/// Whether one of its subjects, as sent or as understood, has this identifier.
pub(crate) fn names(outcome: &Outcome, id: &str) -> bool {
    let mut anchors = outcome.commands.iter().map(|command| &command.anchor);
    let could_be = |kind| match kind {
        Kind::Issuer => false,
        Kind::Phone => !id.contains(char::is_alphabetic),
        _ => true,
    };
    anchors.any(|anchor| could_be(anchor.kind) && anchor.id == anchor.kind.canonical(id))
        || outcome
            .events
            .iter()
            .filter_map(|event| event.subject.as_ref())
            .any(|subject| has(subject, id))
}

fn has(subject: &Value, id: &str) -> bool {
    match subject {
        Value::Object(members) => members
            .iter()
            .any(|(name, it)| !NOT_IDENTIFIERS.contains(&name.as_str()) && has(it, id)),
        Value::Array(elements) => elements.iter().any(|element| has(element, id)),
        leaf => claim_texts(leaf).any(|text| {
            text == id
                || (id.contains('@') && text.to_lowercase() == id.to_lowercase())
                || plain_guid(id).is_some_and(|guid| plain_guid(&text) == Some(guid))
        }),
    }
}

fn allows<T>(wanted: &[T], matches: impl Fn(&T) -> bool) -> bool {
    wanted.is_empty() || wanted.iter().any(matches)
}
