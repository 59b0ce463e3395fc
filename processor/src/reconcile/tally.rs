//! What is wanted against what is found, in a temporary file, so that memory does not grow with the journal.

use std::hash::{BuildHasher, Hash, RandomState};

use rescind_schemas::{Lane, Topic};
use rusqlite::{Connection, Result};

const SCHEMA: &str = "
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -16384;
    BEGIN;
    CREATE TABLE found (print INTEGER);
    CREATE TABLE wanted (print INTEGER, need INTEGER, topic INTEGER, part INTEGER, place INTEGER);
";
const NOT_FOUND: &str =
    "FROM wanted WHERE need = ? AND NOT EXISTS (SELECT 1 FROM found WHERE print = wanted.print)";

/// Stands for a message or a command. Its key is random, so that no sender can make two collide.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint(i64);

/// Why something is wanted.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// A message needs an outcome.
    Outcome,
    /// An outcome needs its message.
    Message,
    /// An outcome needs its commands: those that expire, and those that do not.
    Command,
    Hold,
    /// A command needs a copy that outlasts today's lifetimes.
    LongerCommand,
}

/// Something wanted, and the entry that wants it.
pub(super) struct Want {
    pub print: Fingerprint,
    pub lane: Lane,
    /// The entry's offset; for [`Need::Message`], the message's time.
    pub place: i64,
}

/// The wants of one kind that are unmet, in brief.
pub(super) struct Summary {
    pub count: i64,
    pub highest_place: Option<i64>,
}

pub(super) struct Tally {
    connection: Connection,
    hasher: RandomState,
}

impl Tally {
    pub fn new() -> Result<Self> {
        let connection = Connection::open("")?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self {
            connection,
            hasher: RandomState::new(),
        })
    }

    pub fn fingerprint(&self, content: impl Hash) -> Fingerprint {
        Fingerprint(self.hasher.hash_one(content).cast_signed())
    }

    /// Notes that the journal has this.
    pub fn find(&self, print: Fingerprint) -> Result<()> {
        let mut insert = self
            .connection
            .prepare_cached("INSERT INTO found VALUES (?)")?;
        insert.execute([print.0]).map(drop)
    }

    /// Notes that the journal should have this.
    pub fn want(&self, need: Need, want: Want) -> Result<()> {
        let Want { print, lane, place } = want;
        let mut insert = self
            .connection
            .prepare_cached("INSERT INTO wanted VALUES (?, ?, ?, ?, ?)")?;
        insert
            .execute((print.0, need as u8, lane.topic as u8, lane.partition, place))
            .map(drop)
    }

    pub fn has_found(&self, print: Fingerprint) -> Result<bool> {
        self.index()?;
        let mut select = self
            .connection
            .prepare_cached("SELECT 1 FROM found WHERE print = ?")?;
        select.exists([print.0])
    }

    /// What is wanted for this reason and was not found.
    pub fn unmet(&self, need: Need) -> Result<Vec<Want>> {
        self.index()?;
        let mut select = self
            .connection
            .prepare(&format!("SELECT print, topic, part, place {NOT_FOUND}"))?;
        let rows = select.query_map([need as u8], |row| {
            Ok(Want {
                print: Fingerprint(row.get(0)?),
                lane: Topic::ALL[usize::from(row.get::<_, u8>(1)?)].lane(row.get(2)?),
                place: row.get(3)?,
            })
        })?;
        rows.collect()
    }

    pub fn summary(&self, need: Need) -> Result<Summary> {
        self.index()?;
        let query = format!("SELECT count(*), max(place) {NOT_FOUND}");
        self.connection.query_one(&query, [need as u8], |row| {
            Ok(Summary {
                count: row.get(0)?,
                highest_place: row.get(1)?,
            })
        })
    }

    /// Only once the rows are in, when it is a sort and not millions of random writes.
    fn index(&self) -> Result<()> {
        self.connection
            .execute_batch("CREATE INDEX IF NOT EXISTS by_print ON found (print)")
    }
}
