//! The processor as a consumer of `received`.

use std::time::Duration;

use async_trait::async_trait;
use rescind_journal::{
    Batch, Consumer, Draft, Entry, Failure, Journal, PROCESSOR_GROUP, Positions, Route, Scan,
    follow,
};
use rescind_schemas::{Body, Cause, Digest, Lane, Outcome, Parking, Received, Status, Topic, V1};
use rescind_trust::Directory;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::{Bearers, normalize::process_admitted, output::Output, retrier::Retrier};

const TICK_INTERVAL: Duration = Duration::from_secs(3600);

/// Processes this member's share of `received`, and retries what waits, until `shutdown`.
pub async fn run(journal: &Journal, directory: &Directory, shutdown: &CancellationToken) {
    let output = &Output::new(directory);
    let mut processor = Processor {
        journal,
        directory,
        output,
        bearers: None,
        next_tick: Instant::now(),
    };
    let mut retrier = Retrier::new(journal, directory, output);
    tokio::join!(
        follow(
            journal,
            Some(PROCESSOR_GROUP),
            &[Topic::Received],
            &mut processor,
            shutdown
        ),
        follow(
            journal,
            Some("processor.waiting"),
            &[Topic::Waiting],
            &mut retrier,
            shutdown
        ),
    );
}

struct Processor<'a> {
    journal: &'a Journal,
    directory: &'a Directory,
    output: &'a Output,
    /// Read back from the journal when the first bearer comes.
    bearers: Option<Bearers>,
    next_tick: Instant,
}

#[async_trait]
impl Consumer for Processor<'_> {
    async fn resume(&mut self, lanes: &[Lane]) -> Result<Positions, Failure> {
        self.bearers = None;
        Ok(self
            .journal
            .resume_committed(PROCESSOR_GROUP, lanes)
            .await?)
    }

    async fn consume(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut drafts = Vec::with_capacity(batch.entries.len() * 2);
        for entries in batch.entries.chunks(16) {
            for entry in entries {
                let message = entry.parse::<Received>();
                let has_bearer = matches!(
                    message,
                    Ok(Received {
                        body: Body::GlobalRevocation { .. },
                        ..
                    })
                );
                if has_bearer && self.bearers.is_none() {
                    self.bearers = Some(bearers_before(self.journal, entry).await?);
                }
                let span = tracing::info_span!("process");
                entry.adopt(&span);
                span.in_scope(|| self.handle(entry, message, &mut drafts));
            }
            // A gate may share this thread.
            tokio::task::yield_now().await;
        }
        Ok(self.journal.append(drafts).await?)
    }

    async fn alarm(&mut self) {
        sleep_until(self.next_tick).await;
    }

    /// Dates every partition of `commands`, so that a rebuild can tell how old whatever retention took was.
    async fn wake(&mut self) -> Result<(), Failure> {
        let lanes = self.journal.ends(&[Topic::Commands]).await?.into_keys();
        let tick = |lane: Lane| Draft {
            topic: lane.topic,
            route: Route::Partition(lane.partition),
            value: vec![],
            trace: None,
        };
        self.journal.append(lanes.map(tick).collect()).await?;
        self.next_tick = Instant::now() + TICK_INTERVAL;
        Ok(())
    }
}

impl Processor<'_> {
    fn handle(
        &mut self,
        entry: &Entry,
        message: Result<Received, String>,
        drafts: &mut Vec<Draft>,
    ) {
        let message = match message {
            Ok(message) => message,
            Err(why) => {
                let outcome = Outcome::anonymous(
                    Digest::of(&[&entry.value]),
                    entry.time,
                    Cause::Unreadable,
                    Some(why),
                );
                return self.output.drafts(outcome, drafts);
            }
        };
        let outcome = process_admitted(
            &message,
            self.directory,
            self.bearers.as_mut().unwrap_or(&mut Bearers::default()),
        );
        if outcome.status == Status::Waiting {
            let issuers = self
                .directory
                .speaks_for(&message.source)
                .unwrap_or_default();
            let issuers = issuers.iter().map(|issuer| issuer.iss.clone()).collect();
            let parked = Parking::Parked {
                v: V1,
                issuers,
                message: message.into(),
            };
            drafts.push(Draft::new(Topic::Waiting, Route::Partition(0), &parked));
        }
        self.output.drafts(outcome, drafts);
    }
}

async fn bearers_before(journal: &Journal, entry: &Entry) -> Result<Bearers, Failure> {
    let from = journal
        .positions_at(&[Topic::Received], entry.time - Bearers::WINDOW)
        .await?;
    let mut scan = Scan::between(journal, from, [(entry.lane, entry.offset)].into()).await?;
    let mut bearers = Bearers::default();
    while let Some(entries) = scan.next().await? {
        let likely = entries
            .iter()
            .filter(|entry| mentions(entry, "global_revocation"));
        for message in likely.filter_map(|entry| entry.parse().ok()) {
            bearers.admit(&message);
        }
    }
    Ok(bearers)
}

/// Spares a scan the parsing of most entries.
pub(crate) fn mentions(entry: &Entry, text: &str) -> bool {
    str::from_utf8(&entry.value).is_ok_and(|value| value.contains(text))
}
