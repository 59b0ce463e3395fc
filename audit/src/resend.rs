//! Sends messages through the processor again. Their events keep their times.

use std::io;

use rescind_journal::{Draft, Scan};
use rescind_processor::{Bearers, process};
use rescind_schemas::{Body, Cause, Millis, Received, Status, Topic};
use rescind_trust::Directory;
use serde::Serialize;

use crate::{
    Change, Error, Filter, History,
    compare::{described, fetch_keys, is_selected, with_its_key},
    undos::undoes,
};

const BATCH: usize = 100;
/// Stands for the time in ticking off a message as a whole.
const ANY_COPY: Millis = Millis(0);

#[derive(Debug, Default, Serialize)]
pub struct Resent {
    /// Those that were sent, or would be.
    pub messages: u64,
    /// Those that today's configuration would not apply either.
    pub still_failing: u64,
    /// Those that are never sent again: undos, what was undone, and uses of a spent bearer.
    pub withheld: u64,
}

impl History<'_> {
    /// The filter applies to the outcome that went furthest. Without `send`, nothing is written.
    pub async fn resend(
        &self,
        filter: &Filter,
        directory: &Directory,
        send: bool,
        mut report: impl FnMut(Change) -> io::Result<()>,
    ) -> Result<Resent, Error> {
        let processed = self.processed().await?;
        let (ledger, mut undos) = self.outcomes(filter.window.start(), Some).await?;
        // What the processor has yet to reach counts too: an undo, or an earlier run's copy.
        self.messages_from(processed, |message| {
            if matches!(message.body, Body::Order(_)) {
                undos.note(&process(&message, directory, &mut Bearers::default()));
            }
            if message.resent_at.is_some() && ledger.delivery(message.id, message.logged_at())?.is_none() {
                ledger.tick(message.id, ANY_COPY)?;
            }
            Ok(())
        })
        .await?;
        fetch_keys(directory).await;

        let (mut resent, mut batch) = (Resent::default(), Vec::new());
        let scan = Scan::topics(self.journal, &[Topic::Received], filter.window.start()).await?;
        self.drain(scan, async |entry| {
            let Some(message) = entry.parse::<Received>().ok().filter(|it| filter.window.contains(it.arrived_at))
            else {
                return Ok(());
            };
            let then = ledger.best(message.id)?.filter(|then| then.status != Status::Waiting);
            let Some(then) = then.filter(|then| filter.admits(then.status.name(), Some(then.cause.name()))) else {
                return Ok(());
            };
            let message = with_its_key(message, Some(&then));
            let today = process(&message, directory, &mut Bearers::default());
            if !is_selected(filter, &then, &today) || !ledger.tick(message.id, ANY_COPY)? {
                return Ok(());
            }
            if then.cause == Cause::BearerReused || undoes(&today).is_some() || undos.disown(message.id) {
                resent.withheld += 1;
            } else if today.status != Status::Applied {
                resent.still_failing += 1;
            } else {
                resent.messages += 1;
                batch.extend(send.then(|| with_its_key(message, Some(&today))));
                report(Change { then: described(then), today: described(today) })?;
            }
            if batch.len() >= BATCH { self.append(&mut batch).await } else { Ok(()) }
        })
        .await?;
        self.append(&mut batch).await?;
        Ok(resent)
    }

    /// Dated only now, since an undo counts on a message being in the journal soon after its date.
    async fn append(&self, batch: &mut Vec<Received>) -> Result<(), Error> {
        let resent_at = Some(Millis::now());
        let draft = |message| Draft::received(&Received { resent_at, ..message });
        if !batch.is_empty() {
            self.journal.append(batch.drain(..).map(draft).collect()).await?;
        }
        Ok(())
    }
}
