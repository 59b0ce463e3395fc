//! Finds out, again and again, which commands make a blocklist complete as of a moment ago.

use std::{sync::Arc, time::Duration};

use rescind_journal::{Error, Journal, PROCESSOR_GROUP, Positions, Scan};
use rescind_schemas::{Backlog, Millis, Topic, Waiting};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

/// Whatever was acknowledged before `as_of` has its commands below `ends`, or is `waiting`.
#[derive(Clone, Debug)]
pub(crate) struct Round {
    pub as_of: Millis,
    pub ends: Positions,
    pub waiting: Waiting,
}

pub(crate) type Latest = watch::Receiver<Option<Arc<Round>>>;

pub(crate) struct Rounds<'a> {
    journal: &'a Journal,
    backlog: Backlog,
    /// How far `backlog` is folded.
    folded: Option<Positions>,
    /// The last round, and the end of `received` in it.
    last: Option<(Positions, Round)>,
}

impl<'a> Rounds<'a> {
    pub fn new(journal: &'a Journal) -> Self {
        Self {
            journal,
            backlog: Backlog::default(),
            folded: None,
            last: None,
        }
    }

    /// One every `pace`, and at once on `nudge`. While the processor is behind, there is none.
    pub async fn publish(
        mut self,
        latest: watch::Sender<Option<Arc<Round>>>,
        pace: Duration,
        nudge: &Notify,
    ) {
        let mut failing = false;
        loop {
            match self.next().await {
                Ok(round) => {
                    latest.send_replace(Some(round.into()));
                    failing = false;
                }
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!(%error, "cannot tell how complete the blocklist is");
                    }
                    self = Self::new(self.journal);
                }
            }
            let _ = timeout(pace, nudge.notified()).await;
        }
    }

    async fn next(&mut self) -> Result<Round, Error> {
        let as_of = Millis::now();
        let received = self.journal.ends(&[Topic::Received]).await?;
        if let Some((_, last)) = self
            .last
            .as_ref()
            .filter(|(was, last)| *was == received && last.waiting.is_empty())
        {
            return Ok(Round {
                as_of,
                ..last.clone()
            });
        }
        let mut pause = Duration::from_millis(2);
        while self.journal.lag(PROCESSOR_GROUP, &received).await? > 0 {
            sleep(pause).await;
            pause = (pause * 3 / 2).min(Duration::from_millis(200));
        }
        // In this order: a message is settled only after its commands are written.
        self.fold_waiting().await?;
        let round = Round {
            as_of,
            ends: self.journal.ends(&Topic::PROJECTED).await?,
            waiting: self.backlog.waiting(),
        };
        self.last = Some((received, round.clone()));
        Ok(round)
    }

    async fn fold_waiting(&mut self) -> Result<(), Error> {
        let from = match self.folded.take() {
            Some(folded) => folded,
            None => self.journal.starts(&[Topic::Waiting]).await?,
        };
        let mut ends = self.journal.ends(&[Topic::Waiting]).await?;
        ends.retain(|lane, _| lane.partition == 0);
        let mut scan = Scan::between(self.journal, from, ends.clone()).await?;
        while let Some(entries) = scan.next().await? {
            for (offset, parking) in entries
                .iter()
                .filter_map(|entry| Some((entry.offset, entry.parse().ok()?)))
            {
                self.backlog.fold(offset, parking);
            }
        }
        self.folded = Some(ends);
        Ok(())
    }
}
