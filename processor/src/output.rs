//! What the processor writes to the journal, and what it reports about it.

use opentelemetry::{KeyValue, global, metrics::Counter};
use rescind_journal::{Draft, Route};
use rescind_schemas::{Cause, Command, Outcome, Status, Topic};
use rescind_trust::Directory;

/// An outcome repeats parts of its message, and must stay within what the journal takes.
const MAX_OUTCOME: usize = 900 << 10;

pub(crate) struct Output {
    messages: Counter<u64>,
    unmatchable: Counter<u64>,
}

impl Output {
    pub fn new(directory: &Directory) -> Self {
        let counter = |name, text| {
            global::meter("rescind")
                .u64_counter(name)
                .with_description(text)
                .build()
        };
        let output = Self {
            messages: counter(
                "rescind.processor.outcomes",
                "Messages processed, by source and outcome",
            ),
            unmatchable: counter(
                "rescind.processor.unmatchable",
                "Events whose subject no token can ever match",
            ),
        };
        // An alert on an increase needs the zero before it.
        for source in directory.sources() {
            let source = KeyValue::new("source", source.to_string());
            output.unmatchable.add(0, std::slice::from_ref(&source));
            for cause in [
                Cause::Enforced,
                Cause::Unverified,
                Cause::BearerReused,
                Cause::ForeignSubject,
                Cause::Malformed,
            ] {
                output.count(0, source.clone(), cause);
            }
        }
        for cause in [Cause::Unreadable, Cause::UnknownSource] {
            output.count(0, KeyValue::new("source", "unknown"), cause);
        }
        output
    }

    /// The outcome's commands and then the outcome itself, in the current span.
    pub fn drafts(&self, mut outcome: Outcome, drafts: &mut Vec<Draft>) {
        self.report(&outcome);
        let commands = outcome.commands.iter();
        drafts.extend(commands.map(|command| Draft::new(command.topic(), route(command), command)));
        // By key, so that an action gets a burst in all its partitions, and a repeat in the same one.
        let draft =
            |outcome: &Outcome| Draft::new(Topic::Outcomes, Route::Key(outcome.message), outcome);
        let mut whole = draft(&outcome);
        if whole.value.len() > MAX_OUTCOME {
            outcome.detail =
                Some("abridged: its subjects and commands are too large to repeat".into());
            outcome.commands.clear();
            for event in &mut outcome.events {
                event.subject = None;
                event.members.clear();
            }
            whole = draft(&outcome);
        }
        drafts.push(whole);
    }

    fn report(&self, outcome: &Outcome) {
        let source = outcome
            .source
            .as_ref()
            .map_or_else(|| "unknown".to_owned(), ToString::to_string);
        let (id, cause, detail) = (
            outcome.message,
            outcome.cause.name(),
            outcome.detail.as_deref(),
        );
        let unmatchable = outcome
            .events
            .iter()
            .filter(|event| event.cause == Cause::Unmatchable)
            .count();
        if outcome.status == Status::Rejected || unmatchable > 0 {
            tracing::warn!(%id, source, cause, detail, "an event is not enforced");
        } else {
            tracing::debug!(%id, source, cause, "processed");
        }
        // Only a configured name may be a label.
        let source = KeyValue::new(
            "source",
            if outcome.cause == Cause::UnknownSource {
                "unknown".into()
            } else {
                source
            },
        );
        if unmatchable > 0 {
            self.unmatchable
                .add(unmatchable as u64, std::slice::from_ref(&source));
        }
        self.count(1, source, outcome.cause);
    }

    fn count(&self, messages: u64, source: KeyValue, cause: Cause) {
        let status = KeyValue::new("status", cause.status().name());
        self.messages.add(
            messages,
            &[source, status, KeyValue::new("cause", cause.name())],
        );
    }
}

/// The first of an undo's commands for an anchor voids what the others restate, so they must not drift apart.
fn route(command: &Command) -> Route {
    if command.epoch.is_some() {
        Route::Partition(0)
    } else {
        Route::Any
    }
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Anchor, Digest, Issuer, Kind, Millis, Seconds, V1};

    use super::*;

    #[test]
    fn the_commands_of_an_undo_share_a_partition() {
        let command = |epoch| Command {
            v: V1,
            message: Digest::of(&[]),
            arrived_at: Millis(0),
            anchor: Anchor::new(&Issuer::new("i"), Kind::User, "u"),
            fields: Vec::new(),
            epoch,
            undoes: None,
        };
        assert!(matches!(
            route(&command(Some(Seconds(1)))),
            Route::Partition(0)
        ));
        assert!(matches!(route(&command(None)), Route::Any));
    }
}
