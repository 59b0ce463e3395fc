//! One outcome for each delivery, in a temporary file that has no name and goes with the process.
//!
//! A reader can also *tick off* the deliveries that it has dealt with, and page through the rest.

use rescind_schemas::{MessageId, Millis, Origin, Outcome, Status};
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use crate::Error;

const SCHEMA: &str = "
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -16384;
    BEGIN;
    CREATE TABLE deliveries (
        message BLOB, logged INTEGER, rank INTEGER, processed INTEGER, outcome BLOB, place INTEGER,
        PRIMARY KEY (message, logged)
    );
    CREATE TABLE ticked (message BLOB, logged INTEGER, PRIMARY KEY (message, logged)) WITHOUT ROWID;
";
const PAGE: i64 = 1000;

pub(crate) struct Ledger(Connection);

/// One copy of a message, with what became of it.
pub(crate) struct Delivery {
    pub outcome: Outcome,
    /// `None` for one that the processor has not reached, whose outcome is a forecast.
    pub processed_at: Option<Millis>,
}

impl Ledger {
    pub fn new() -> Result<Self, Error> {
        let connection = Connection::open("")?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(connection))
    }

    /// Of several for one delivery (it waited, or a processor crashed), the one that went furthest stays.
    ///
    /// `written` is `None` for a forecast. Deliveries of the same millisecond are ordered by it, so
    /// that their order is the same in every reading, and after an import.
    pub fn add(&self, outcome: &Outcome, written: Option<Origin>) -> Result<(), Error> {
        let processed_at = written.map(|written| written.time);
        let place = written.map_or(i64::MAX, |written| {
            (i64::from(written.partition) << 48) + written.offset
        });
        let rank = match (processed_at, outcome.status) {
            (None, _) => 0,
            (_, Status::Waiting) => 1,
            (_, Status::Rejected | Status::NoEffect) => 2,
            (_, Status::Applied) => 3,
        };
        let mut upsert = self.0.prepare_cached(
            "INSERT INTO deliveries VALUES (?1, ?2, ?3, ?4, ?5, ?6)
             ON CONFLICT DO UPDATE SET rank = ?3, processed = ?4, outcome = ?5, place = ?6
             WHERE rank < ?3 OR rank = ?3 AND ?6 < place",
        )?;
        let value = serde_json::to_vec(outcome).map_err(std::io::Error::from)?;
        upsert.execute(params![
            outcome.message.0,
            outcome.logged_at().0,
            rank,
            processed_at.map(|time| time.0),
            value,
            place
        ])?;
        Ok(())
    }

    pub fn delivery(
        &self,
        message: MessageId,
        logged_at: Millis,
    ) -> Result<Option<Delivery>, Error> {
        self.one("WHERE message = ? AND logged = ?", (message.0, logged_at.0))
    }

    /// The latest of the deliveries that went furthest.
    pub fn best(&self, message: MessageId) -> Result<Option<Outcome>, Error> {
        let best = self.one(
            "WHERE message = ? ORDER BY rank DESC, logged DESC",
            [message.0],
        )?;
        Ok(best.map(|delivery| delivery.outcome))
    }

    /// Whether its sender had delivered the message before. A copy that an operator sent is no repeat.
    pub fn is_repeat(&self, outcome: &Outcome) -> Result<bool, Error> {
        let mut earlier = self
            .0
            .prepare_cached("SELECT 1 FROM deliveries WHERE message = ? AND logged < ?")?;
        Ok(outcome.resent_at.is_none()
            && earlier.exists((outcome.message.0, outcome.arrived_at.0))?)
    }

    /// Ticks a delivery off, and says whether that is the first time.
    pub fn tick(&self, message: MessageId, logged_at: Millis) -> Result<bool, Error> {
        let mut insert = self
            .0
            .prepare_cached("INSERT OR IGNORE INTO ticked VALUES (?, ?)")?;
        Ok(insert.execute((message.0, logged_at.0))? > 0)
    }

    pub fn is_ticked(&self, message: MessageId, logged_at: Millis) -> Result<bool, Error> {
        let mut select = self
            .0
            .prepare_cached("SELECT 1 FROM ticked WHERE message = ? AND logged = ?")?;
        Ok(select.exists((message.0, logged_at.0))?)
    }

    /// The next deliveries that are not ticked off, in the order of their arrival. Moves `cursor` past them.
    pub fn page(&self, cursor: &mut Cursor) -> Result<Vec<Delivery>, Error> {
        self.0.execute(
            "CREATE INDEX IF NOT EXISTS by_time ON deliveries (logged, place)",
            [],
        )?;
        let mut select = self.0.prepare_cached(
            "SELECT outcome, processed, logged, place, rowid FROM deliveries AS filed
             WHERE (logged, place, rowid) > (?, ?, ?)
             AND NOT EXISTS (SELECT 1 FROM ticked WHERE message = filed.message AND logged = filed.logged)
             ORDER BY logged, place, rowid LIMIT ?",
        )?;
        let rows = select.query_map(
            (cursor.logged_at.0, cursor.place, cursor.row, PAGE),
            |row| {
                *cursor = Cursor {
                    logged_at: Millis(row.get(2)?),
                    place: row.get(3)?,
                    row: row.get(4)?,
                };
                delivery(row)
            },
        )?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn one(&self, condition: &str, values: impl Params) -> Result<Option<Delivery>, Error> {
        let mut select = self.0.prepare_cached(&format!(
            "SELECT outcome, processed FROM deliveries {condition} LIMIT 1"
        ))?;
        Ok(select.query_row(values, delivery).optional()?)
    }
}

/// How far the deliveries have been paged through.
pub(crate) struct Cursor {
    pub logged_at: Millis,
    place: i64,
    row: i64,
}

impl Cursor {
    pub const START: Self = Self::before(Millis(i64::MIN));

    pub const fn before(logged_at: Millis) -> Self {
        Self {
            logged_at,
            place: -1,
            row: 0,
        }
    }
}

/// When and where an outcome was first written, be that in another journal.
pub(crate) fn origin_of(outcome: &Outcome, entry: &rescind_journal::Entry) -> Origin {
    outcome.origin.unwrap_or(Origin {
        time: entry.time,
        partition: entry.lane.partition,
        offset: entry.offset,
    })
}

fn delivery(row: &Row<'_>) -> rusqlite::Result<Delivery> {
    let outcome = serde_json::from_slice(row.get_ref(0)?.as_blob()?);
    let outcome = outcome.map_err(|error| rusqlite::types::FromSqlError::Other(error.into()))?;
    Ok(Delivery {
        outcome,
        processed_at: row.get::<_, Option<i64>>(1)?.map(Millis),
    })
}

#[cfg(test)]
mod tests {
    use rescind_schemas::{Cause, Digest};

    use super::*;

    #[test]
    fn pages_give_each_delivery_once_in_order_and_settled() {
        let ledger = Ledger::new().unwrap();
        for cause in [
            Cause::KeysUnavailable,
            Cause::Enforced,
            Cause::KeysUnavailable,
        ] {
            for number in (0..2500_i64).rev() {
                let outcome = Outcome::anonymous(
                    Digest::of(&[&number.to_be_bytes()]),
                    Millis(number / 7),
                    cause,
                    None,
                );
                ledger
                    .add(
                        &outcome,
                        Some(Origin {
                            time: Millis(0),
                            partition: 0,
                            offset: number,
                        }),
                    )
                    .unwrap();
            }
        }
        let mut cursor = Cursor::START;
        let pages = std::iter::from_fn(|| {
            Some(ledger.page(&mut cursor).unwrap()).filter(|page| !page.is_empty())
        });
        let read: Vec<_> = pages
            .flatten()
            .map(|Delivery { outcome, .. }| (outcome.arrived_at.0, outcome.cause))
            .collect();
        assert_eq!(
            read,
            (0..2500)
                .map(|number| (number / 7, Cause::Enforced))
                .collect::<Vec<_>>()
        );
    }
}
