//! Taking one message back: its anchors are rewritten from the log, without it, under a higher epoch.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rescind_journal::{Failure, Journal, PROCESSOR_GROUP, Scan};
use rescind_schemas::{
    Anchor, Command, Field, MessageId, Millis, Received, Record, Seconds, Topic, V1,
};
use rescind_trust::TokenIssuer;
use tokio::time::sleep;

use crate::{normalize::MAX_FIELDS, service::mentions};

const SECOND: Duration = Duration::from_secs(1);
/// Ingest acknowledges nothing later than 5 s after its arrival. The rest allows for its clock.
const IN_FLIGHT: Duration = Duration::from_secs(7);

pub(crate) enum Undoing {
    Done(Vec<Command>),
    /// A message that the new epoch would void may not be in the log yet.
    NotBefore(Millis),
}

pub(crate) async fn undo(
    journal: &Journal,
    order: &Received,
    mistake: MessageId,
    speaks_for: &[Arc<TokenIssuer>],
) -> Result<Undoing, Failure> {
    let complete_as_of = Millis::now() - IN_FLIGHT;
    let received = journal.ends(&[Topic::Received]).await?;
    sleep(Duration::from_millis(50)).await;
    if journal.lag(PROCESSOR_GROUP, &received).await? > 0 {
        sleep(SECOND).await;
        if journal.lag(PROCESSOR_GROUP, &received).await? > 0 {
            return Ok(Undoing::NotBefore(Millis::now()));
        }
    }

    let mut histories = BTreeMap::<Anchor, Vec<Command>>::new();
    scan(journal, &mistake.to_string(), |command| {
        if command.message == mistake
            && speaks_for
                .iter()
                .any(|issuer| issuer.names.include_stored(&command.anchor.issuer))
        {
            histories.entry(command.anchor).or_default();
        }
    })
    .await?;
    if !histories.is_empty() {
        scan(journal, "", |command| {
            histories
                .get_mut(&command.anchor)
                .into_iter()
                .for_each(|it| it.push(command.clone()))
        })
        .await?;
    }

    let mut commands = Vec::new();
    for (anchor, history) in histories {
        let record = without(&history, mistake).pruned(complete_as_of.seconds());
        if record.epoch().millis() > complete_as_of {
            return Ok(Undoing::NotBefore(record.epoch().millis() + IN_FLIGHT));
        }
        let command = |fields: &[Field]| Command {
            v: V1,
            message: order.id,
            arrived_at: order.logged_at(),
            anchor: anchor.clone(),
            fields: fields.to_vec(),
            epoch: Some(record.epoch()),
            undoes: Some(mistake),
        };
        match record.fields() {
            [] => commands.push(command(&[])),
            fields => commands.extend(fields.chunks(MAX_FIELDS).map(command)),
        }
    }
    Ok(Undoing::Done(commands))
}

/// The lowest epoch that voids the mistake, with the fields that it would void but that still count.
fn without(history: &[Command], mistake: MessageId) -> Record {
    let mut undos: Vec<_> = history
        .iter()
        .filter_map(|it| Some((it.epoch?, it.message, it.undoes?)))
        .collect();
    undos.sort();
    let mistaken = history
        .iter()
        .filter(|command| command.message == mistake)
        .flat_map(|command| &command.fields);
    let arrivals = mistaken
        .map(|field| field.arrived)
        .chain(undos.last().map(|(epoch, ..)| *epoch));
    let epoch = arrivals.max().unwrap_or(Seconds(0)) + SECOND;

    // Each message with the epoch before which its copies are void. The latest first, since an undo can be undone.
    let mut undone = BTreeMap::from([(mistake, epoch)]);
    for (made, undo, target) in undos.into_iter().rev() {
        if !undone.contains_key(&undo) {
            undone.entry(target).or_insert(made);
        }
    }
    let voided = history
        .iter()
        .filter(|command| command.epoch.is_none())
        .flat_map(|command| {
            let since = undone.get(&command.message).copied().unwrap_or_default();
            command
                .fields
                .iter()
                .filter(move |field| (since..epoch).contains(&field.arrived))
        });
    Record::new(
        epoch,
        voided
            .map(|field| Field {
                arrived: epoch,
                ..field.clone()
            })
            .collect(),
    )
}

async fn scan(
    journal: &Journal,
    mentioning: &str,
    mut each: impl FnMut(Command),
) -> Result<(), Failure> {
    let mut scan = Scan::topics(journal, &Topic::PROJECTED, None).await?;
    while let Some(entries) = scan.next().await? {
        entries
            .iter()
            .filter(|entry| mentions(entry, mentioning))
            .filter_map(|entry| entry.parse().ok())
            .for_each(&mut each);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Digest, Fact, Issuer, Kind, Only};

    use super::*;

    fn id(name: &str) -> MessageId {
        Digest::of(&[name.as_bytes()])
    }

    fn command(name: &str, record: &Record, undoes: Option<&str>) -> Command {
        Command {
            v: V1,
            message: id(name),
            arrived_at: Millis(0),
            anchor: Anchor::new(&Issuer::new("i"), Kind::User, "u"),
            fields: record.fields().to_vec(),
            epoch: undoes.map(|_| record.epoch()),
            undoes: undoes.map(id),
        }
    }

    fn ended(name: &str, at: i64) -> Command {
        let field = Field {
            fact: Fact::End,
            only: Only::new(),
            at: Seconds(at),
            until: None,
            arrived: Seconds(at),
        };
        command(name, &Record::new(Seconds(0), vec![field]), None)
    }

    fn undo_and_read(history: &mut Vec<Command>, name: &str, mistake: &str) -> Option<i64> {
        history.push(command(name, &without(history, id(mistake)), Some(mistake)));
        let merged = history.iter().fold(Record::default(), |record, command| {
            record.merge(&command.record())
        });
        merged.fields().iter().map(|field| field.at.0).max()
    }

    #[test]
    fn a_copy_that_came_after_its_undo_survives_the_undo_of_another() {
        let mut history = vec![ended("a", 10)];
        assert_eq!(undo_and_read(&mut history, "undo a", "a"), None);
        history.extend([ended("a", 20), ended("b", 30)]);
        assert_eq!(undo_and_read(&mut history, "undo b", "b"), Some(20));
    }

    #[test]
    fn each_undo_takes_back_one_message_and_can_be_undone() {
        let mut history = vec![ended("a", 10), ended("b", 20), ended("c", 30)];
        assert_eq!(undo_and_read(&mut history, "undo b", "b"), Some(30));
        assert_eq!(undo_and_read(&mut history, "undo c", "c"), Some(10));
        assert_eq!(undo_and_read(&mut history, "redo b", "undo b"), Some(20));
        assert_eq!(undo_and_read(&mut history, "undo a", "a"), Some(20));
        assert_eq!(undo_and_read(&mut history, "undo b again", "b"), None);
    }
}
