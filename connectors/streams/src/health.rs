//! What shows that a stream brings events.
//!
//! A managed stream must be as declared and verified, a polled one must answer polls, and a topic
//! must be readable. Whichever it is, what comes from it must also be of use: a stream whose
//! messages are all refused has no error to show, and protects nobody.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rescind_ingest::{Admission, Problem};
use rescind_journal::{ConnectorKind, Sign, Vitals};
use rescind_schemas::{Finding, Source};
use rescind_trust::SetError;

use crate::error::excerpt;

/// How long a stream has to show its first signs.
pub(crate) const START: Duration = Duration::from_secs(45);

pub(crate) const KEPT: Sign = Sign {
    name: "kept",
    silence: "it has not been compared with its declaration lately",
    remedy: "check that the transmitter and the journal answer, and read ingest's log",
};
pub(crate) const VERIFIED: Sign = Sign {
    name: "verified",
    silence: "no verification event has come through lately",
    remedy: "check that the transmitter can deliver to ingest, and that a processor runs",
};
pub(crate) const POLLED: Sign = Sign {
    name: "polled",
    silence: "no poll has been answered lately",
    remedy: "check the transmitter, and any proxy on the way to it",
};
pub(crate) const READ: Sign = Sign {
    name: "read",
    silence: "its topic has not been read lately",
    remedy: "check that Kafka answers, and read ingest's log",
};
/// Only an event that is accepted ends this one: a verification may pass where events do not.
const EVENTS_REFUSED: &str = "events refused";
const OTHERS_REFUSED: &str = "others refused";
/// The good messages that end a refusal may all go to other replicas, so it also runs out.
const HOUR: Duration = Duration::from_secs(3600);

/// One stream's vitals, and the batch of messages that is being admitted.
pub(crate) struct Health {
    pub vitals: Arc<Vitals>,
    source: Source,
    batch: Mutex<Batch>,
}

#[derive(Default)]
struct Batch {
    has_a_good_event: bool,
    has_anything_good: bool,
    refused_event: Option<Problem>,
    refused_other: Option<Problem>,
}

impl Health {
    pub fn new(source: Source, first: Sign) -> Self {
        let vitals = Vitals::new(ConnectorKind::Stream, source.name(), first, START);
        Self {
            vitals: vitals.into(),
            source,
            batch: Mutex::default(),
        }
    }

    /// Adds a message to the batch.
    pub fn note(&self, admission: Admission<'_>) {
        let mut batch = self.batch.lock();
        match admission.problem {
            None => {
                batch.has_anything_good = true;
                batch.has_a_good_event |= admission.is_an_event;
            }
            // Other signs show these.
            Some(problem) if problem.is_ours() || matches!(problem, Problem::WrongState) => {}
            Some(problem) if admission.is_an_event => batch.refused_event = Some(problem.clone()),
            Some(problem) => batch.refused_other = Some(problem.clone()),
        }
    }

    /// One bad message among good ones is its sender's slip. Only bad ones mean a broken stream.
    pub fn end_batch(&self) {
        let batch = std::mem::take(&mut *self.batch.lock());
        if batch.has_a_good_event {
            self.vitals.clear(EVENTS_REFUSED);
        } else if let Some(problem) = &batch.refused_event {
            self.vitals
                .report_for(EVENTS_REFUSED, self.finding(problem), HOUR * 24);
        }
        if batch.has_anything_good {
            self.vitals.clear(OTHERS_REFUSED);
        } else if let Some(problem) = &batch.refused_other {
            self.vitals
                .report_for(OTHERS_REFUSED, self.finding(problem), HOUR);
        }
    }

    fn finding(&self, problem: &Problem) -> Finding {
        let source = &self.source;
        let settings = match problem {
            Problem::Refused(SetError::Audience) => Some("audiences"),
            Problem::Refused(SetError::Issuer) => Some("iss and aliases"),
            Problem::Refused(SetError::Key) => Some("jwks_uri"),
            Problem::Refused(_) => Some("strict and max_age"),
            _ => None,
        };
        let remedy = match settings {
            Some(keys) => format!(
                "check the {keys} of {source}, restart, and run `rescind replay resend --send`"
            ),
            None => "have its sender mend that, and send again".into(),
        };
        let why = excerpt(&problem.to_string());
        Finding::fault(format!("what it brought last was refused: {why}"), remedy)
    }
}
