//! A Global Token Revocation bearer does not cover its request's body, so it counts for one subject only.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use rescind_schemas::{Body, Digest, LEEWAY, MessageId, Millis, Received};
use rescind_trust::Transmitter;

/// The bearers of the last hour. All such requests share a partition, so one processor sees them in one order.
#[derive(Debug, Default)]
pub struct UsedBearers {
    first_use: HashMap<Digest, FirstUse>,
    by_age: VecDeque<Logged>,
}

/// The request that a bearer first came with.
#[derive(Debug)]
struct FirstUse {
    message: MessageId,
    arrived_at: Millis,
}

/// When a bearer entered the journal, which tells when to forget it.
#[derive(Debug)]
struct Logged {
    bearer: Digest,
    at: Millis,
}

impl UsedBearers {
    pub(crate) const WINDOW: Duration =
        Transmitter::MAX_BEARER_AGE.saturating_add(LEEWAY.saturating_mul(3));

    /// When this request was first made, so that a repeat does not move the cut-off.
    /// `None` if its bearer has revoked another subject.
    pub(crate) fn admit(&mut self, message: &Received) -> Option<Millis> {
        let Body::GlobalRevocation { bearer, .. } = &message.body else {
            return Some(message.arrived_at);
        };
        let logged_at = message.logged_at();
        while let Some(old) = self
            .by_age
            .pop_front_if(|logged| logged.at + Self::WINDOW < logged_at)
        {
            self.first_use.remove(&old.bearer);
        }
        let first = self.first_use.entry(*bearer).or_insert_with(|| {
            self.by_age.push_back(Logged {
                bearer: *bearer,
                at: logged_at,
            });
            FirstUse {
                message: message.id,
                arrived_at: message.arrived_at,
            }
        });
        (first.message == message.id).then_some(first.arrived_at)
    }
}
