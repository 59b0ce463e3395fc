//! Recent events that were applied, and that no recent token could match.

use std::{collections::BTreeMap, time::Duration};

use rescind_gate::{CensusReport, Doubt};
use rescind_journal::Scan;
use rescind_schemas::{Millis, Outcome, Source, Topic};
use rescind_trust::Parties;

use crate::{Error, History};

const RECENT: Duration = Duration::from_secs(86_400);
/// Of each partition, so that a busy journal is read as quickly as a quiet one.
const MAX_OUTCOMES: i64 = 1000;

/// The messages of one sender that hang on the same doubtful claims.
pub(crate) struct Misses {
    pub source: Source,
    pub messages: usize,
    /// Why the latest of them matches nobody.
    pub why: String,
    /// The setting that maps the claims.
    pub setting: String,
}

impl History<'_> {
    pub(crate) async fn recent_misses(
        &self,
        census: &CensusReport,
        parties: &Parties,
        now: Millis,
    ) -> Result<Vec<Misses>, Error> {
        let ends = self.journal.ends(&[Topic::Outcomes]).await?;
        let mut starts = self.journal.starts(&[Topic::Outcomes]).await?;
        for (partition, start) in &mut starts {
            let end = ends.get(partition).copied().unwrap_or_default();
            *start = (end - MAX_OUTCOMES).max(*start);
        }

        let mut found = BTreeMap::<(Source, String), Misses>::new();
        let scan = Scan::between(self.journal, starts, ends).await?;
        self.drain(scan, async |entry| {
            if now.since(entry.time) < RECENT
                && let Ok(outcome) = entry.parse::<Outcome>()
                && let Some(source) = &outcome.source
            {
                for (setting, doubt) in doubts(&outcome, census, parties) {
                    let misses = found
                        .entry((source.clone(), setting.clone()))
                        .or_insert(Misses {
                            source: source.clone(),
                            messages: 0,
                            why: String::new(),
                            setting,
                        });
                    misses.messages += 1;
                    misses.why = doubt.to_string();
                }
            }
            Ok(())
        })
        .await?;
        Ok(found.into_values().collect())
    }
}

/// By setting. There are none if any one of its anchors could match a token.
fn doubts<'a>(
    outcome: &Outcome,
    census: &'a CensusReport,
    parties: &Parties,
) -> BTreeMap<String, Doubt<'a>> {
    let mut doubts = BTreeMap::new();
    for command in &outcome.commands {
        let anchor = &command.anchor;
        let issuer = parties.issuer(anchor.issuer.as_str());
        match issuer.and_then(|issuer| census.doubt(&[&issuer.name], anchor.kind, &anchor.id)) {
            Some(doubt) => doubts.insert(doubt.setting(), doubt),
            None => return BTreeMap::new(),
        };
    }
    doubts
}
