//! Checks each stored message against its signature, its id and its outcome, without the network.

use std::{collections::BTreeMap, io, sync::Arc};

use rescind_journal::{Trimmed, WaitingRoom};
use rescind_schemas::{
    Body, Digest, MessageId, Millis, Outcome, PublicKey, Received, Source, Status, Topic,
};
use rescind_trust::{Verified, thumbprint};
use serde::Serialize;

use crate::{
    Error, History, Window,
    entry::text,
    ledger::{Cursor, Ledger},
};

#[derive(Debug, Default, Serialize)]
pub struct Verification {
    pub verified: u64,
    pub altered: u64,
    /// The records without a signature to check, by why not.
    pub unsigned: BTreeMap<&'static str, u64>,
    pub keys: Vec<KeyUse>,
}

/// A key that verified some of one sender's messages.
#[derive(Debug, Serialize)]
pub struct KeyUse {
    #[serde(serialize_with = "text")]
    pub source: Source,
    /// RFC 7638.
    pub thumbprint: String,
    pub kid: Option<String>,
    pub messages: u64,
    #[serde(serialize_with = "text")]
    pub first: Millis,
    #[serde(serialize_with = "text")]
    pub last: Millis,
}

#[derive(Debug, Serialize)]
pub struct Alteration {
    pub id: Option<MessageId>,
    #[serde(serialize_with = "text")]
    pub time: Millis,
    /// Its partition and offset in `received`, unless it is gone.
    pub place: Option<(i32, i64)>,
    pub problem: &'static str,
}

enum Finding {
    Signed(Arc<PublicKey>),
    Unsigned(&'static str),
    Altered(&'static str),
}

impl History<'_> {
    pub async fn verify(
        &self,
        window: Window,
        mut report: impl FnMut(Alteration) -> io::Result<()>,
    ) -> Result<Verification, Error> {
        // Outcomes first, so that each of them has its message in what is read next.
        let bare = |outcome| {
            Some(Outcome {
                events: Vec::new(),
                commands: Vec::new(),
                ..outcome
            })
        };
        let (ledger, _) = self.outcomes(window.start(), bare).await?;
        let mut found = Verification::default();
        self.read(&[Topic::Received], window.start(), |entry| {
            let message = entry.parse::<Received>().ok();
            let (id, time) = message
                .as_ref()
                .map_or((Digest::of(&[&entry.value]), entry.time), |it| {
                    (it.id, it.logged_at())
                });
            // An unreadable record has no time of its own, and an import dates it anew.
            let filed = if message.is_none() {
                ledger.best(id)?
            } else {
                None
            };
            let time = filed.map_or(time, |outcome| outcome.logged_at());
            ledger.tick(id, time)?;
            if !window.contains(time) {
                return Ok(());
            }
            let outcome = ledger.delivery(id, time)?.map(|delivery| delivery.outcome);
            match (examine(message.as_ref(), outcome), &message) {
                (Finding::Signed(key), Some(message)) => found.count(message, &key),
                (Finding::Signed(_), None) => {}
                (Finding::Unsigned(why), _) => *found.unsigned.entry(why).or_default() += 1,
                (Finding::Altered(problem), _) => {
                    found.altered += 1;
                    let place = Some((entry.lane.partition, entry.offset));
                    report(Alteration {
                        id: message.map(|it| it.id),
                        time,
                        place,
                        problem,
                    })?;
                }
            }
            Ok(())
        })
        .await?;
        found.altered += report_missing(&ledger, window, self.whole_since().await?, report)?;
        found
            .keys
            .sort_by_key(|key| (key.source.clone(), key.first));
        Ok(found)
    }

    /// Before this time, retention may have taken a message and left its outcome.
    async fn whole_since(&self) -> Result<Millis, Error> {
        let import = WaitingRoom::read(self.journal).await?.backlog.import();
        let trimmed = Trimmed::read(self.journal, Topic::Received, import, Millis::now()).await?;
        Ok(trimmed.whole_since)
    }
}

fn examine(message: Option<&Received>, outcome: Option<Outcome>) -> Finding {
    let Some(message) = message else {
        // The processor files such a record under a digest of its bytes.
        return if outcome.is_some() {
            Finding::Unsigned("unreadable")
        } else {
            Finding::Altered("it cannot be read")
        };
    };
    let has_its_id = || {
        Received::new(
            message.source.clone(),
            message.via,
            message.arrived_at,
            message.body.clone(),
        )
        .id == message.id
    };
    let signed = |jwt, key: &Arc<PublicKey>| match Verified::by_key(jwt, key) {
        Ok(_) => Finding::Signed(key.clone()),
        Err(_) => Finding::Altered("its signature does not match its content"),
    };
    let is_applied = outcome
        .as_ref()
        .is_some_and(|outcome| outcome.status == Status::Applied);
    let finding = match (
        &message.body,
        outcome.as_ref().and_then(|outcome| outcome.key.as_ref()),
    ) {
        (Body::Order(_) | Body::Signal(_) | Body::TokenRevocation { .. }, _)
            if matches!(message.source, Source::Transmitter(_)) =>
        {
            return Finding::Altered("a transmitter's message has lost its signature");
        }
        _ if outcome
            .as_ref()
            .is_some_and(|outcome| outcome.source.as_ref() != Some(&message.source)) =>
        {
            return Finding::Altered("its sender is not the one in its outcome");
        }
        (Body::Order(_), _) => return Finding::Unsigned("orders"),
        (Body::Signal(_), _) => return Finding::Unsigned("signals"),
        (Body::TokenRevocation { .. }, _) => return Finding::Unsigned("token_revocations"),
        (Body::GlobalRevocation { .. }, _) => Finding::Unsigned("global_revocations"),
        (Body::RedactedSet { .. }, _) => Finding::Unsigned("redacted_sets"),
        (
            Body::Set {
                jwt,
                key: Some(key),
            }
            | Body::Logout { jwt, key },
            _,
        )
        | (Body::Set { jwt, .. }, Some(key)) => signed(jwt, key),
        (Body::Set { .. }, None) if is_applied => {
            Finding::Altered("it was applied, and its key is gone")
        }
        (Body::Set { .. }, None) => Finding::Unsigned("never_verified"),
    };
    match finding {
        Finding::Signed(_) | Finding::Unsigned(_) if !has_its_id() => {
            Finding::Altered("its id does not match its content")
        }
        finding => finding,
    }
}

fn report_missing(
    ledger: &Ledger,
    window: Window,
    whole_since: Millis,
    mut report: impl FnMut(Alteration) -> io::Result<()>,
) -> Result<u64, Error> {
    let (mut cursor, mut missing) = (Cursor::START, 0);
    while let page = ledger.page(&mut cursor)?
        && !page.is_empty()
    {
        for outcome in page.into_iter().map(|delivery| delivery.outcome) {
            let time = outcome.logged_at();
            if time > whole_since && window.contains(time) {
                missing += 1;
                let problem =
                    "it has an outcome, but its record is gone, or has another id or time";
                report(Alteration {
                    id: Some(outcome.message),
                    time,
                    place: None,
                    problem,
                })?;
            }
        }
    }
    Ok(missing)
}

impl Verification {
    fn count(&mut self, message: &Received, key: &PublicKey) {
        self.verified += 1;
        let (thumbprint, time) = (thumbprint(key), message.arrived_at);
        match self
            .keys
            .iter_mut()
            .find(|known| known.thumbprint == thumbprint && known.source == message.source)
        {
            Some(known) => {
                (known.messages, known.first, known.last) = (
                    known.messages + 1,
                    known.first.min(time),
                    known.last.max(time),
                )
            }
            None => {
                let (source, kid) = (message.source.clone(), key.kid.clone());
                self.keys.push(KeyUse {
                    source,
                    thumbprint,
                    kid,
                    messages: 1,
                    first: time,
                    last: time,
                });
            }
        }
    }
}
