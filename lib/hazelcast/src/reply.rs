//! The responses and events that this client reads.

use std::collections::HashMap;
use std::time::Duration;

use crate::frame::{Frames, Message};
use crate::limits::{MAX_MEMBERS, MAX_PARTITIONS};
use crate::{Error, Partitions, data};

pub(crate) const ERROR: i32 = 0;
const MEMBERS_EVENT: i32 = 0x00_03_02;
const PARTITIONS_EVENT: i32 = 0x00_03_03;
const NO_EVICTION: i32 = 2;

/// What a key or value of another type reads as, so that it does not fail the others in its reply.
const NOT_A_STRING: &str = "\u{fffd}";

pub(crate) type MemberId = u128;

/// The answer to a successful login.
pub(crate) struct Welcome {
    pub member: MemberId,
    pub partitions: Partitions,
}

impl Welcome {
    pub fn read(message: &Message) -> Result<Self, Error> {
        let mut fixed = message.fixed();
        match fixed.byte()? {
            0 => {}
            1 => return Err(Error::Login("wrong cluster name, username or password")),
            2 => {
                return Err(Error::Login(
                    "the cluster uses another serialization version",
                ));
            }
            _ => return Err(Error::Login("this client is not allowed in the cluster")),
        }
        let member = fixed.uuid()?;
        fixed.skip(1)?;
        let partitions = Partitions::new(fixed.int()?.cast_unsigned());
        Ok(Self {
            member,
            partitions: partitions.ok_or(Error::Protocol("the partition count is out of range"))?,
        })
    }
}

/// The cluster as one member has described it so far. Versions only compare within one member's events.
#[derive(Clone, Default)]
pub(crate) struct View {
    /// `host:port` of each member that holds data.
    pub members: HashMap<MemberId, String>,
    pub owners: HashMap<u32, MemberId>,
    members_version: Option<i32>,
    owners_version: Option<i32>,
}

impl View {
    pub fn apply(&mut self, event: &Message) -> Result<(), Error> {
        let version = event.fixed().int().ok();
        match event.kind {
            MEMBERS_EVENT if version >= self.members_version => {
                self.members = members(event.frames())?;
                self.members_version = version;
            }
            PARTITIONS_EVENT if version >= self.owners_version => {
                self.owners = owners(event.frames())?;
                self.owners_version = version;
            }
            _ => {}
        }
        Ok(())
    }
}

fn members(mut frames: Frames) -> Result<HashMap<MemberId, String>, Error> {
    let members = frames.list(|frames| {
        let mut member = frames.nested()?;
        let mut fixed = member.fixed()?;
        let id = fixed.uuid()?;
        // A lite member holds no data.
        let is_lite = fixed.byte()? != 0;
        let mut address = member.nested()?;
        let port = address.fixed()?.int()?;
        let host = address.string()?;
        let address = if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        };
        Ok((!is_lite).then_some((id, address)))
    })?;
    if members.len() > MAX_MEMBERS {
        return Err(Error::Protocol("the member list is too long"));
    }
    Ok(members.into_iter().flatten().collect())
}

fn owners(mut frames: Frames) -> Result<HashMap<u32, MemberId>, Error> {
    let lists = frames.list(Frames::fixed)?;
    let mut ids = frames.fixed()?;
    let mut owners = HashMap::new();
    for mut list in lists {
        let owner = ids.uuid()?;
        while !list.is_empty() {
            let partition = list.int()?.cast_unsigned();
            if partition >= MAX_PARTITIONS {
                return Err(Error::Protocol("a partition id is out of range"));
            }
            owners.insert(partition, owner);
        }
    }
    Ok(owners)
}

/// The outermost of the exceptions in an error response.
pub(crate) fn error(message: &Message) -> Result<Error, Error> {
    let mut exception = message.frames().nested()?.nested()?;
    let short = |text: &str| text.chars().take(500).collect();
    Ok(Error::Server {
        code: exception.fixed()?.int()?,
        class: short(exception.string()?),
        message: short(exception.nullable(Frames::string)?.unwrap_or_default()),
    })
}

pub(crate) fn boolean(message: &Message) -> Result<bool, Error> {
    Ok(message.fixed().byte()? != 0)
}

pub(crate) fn value(message: &Message) -> Result<Option<String>, Error> {
    message
        .frames()
        .nullable(|frames| stored(frames).map(str::to_owned))
}

pub(crate) fn entries(message: &Message) -> Result<HashMap<&str, &str>, Error> {
    let mut frames = message.frames();
    let pairs = frames.list(|frames| Ok((stored(frames)?, stored(frames)?)))?;
    Ok(pairs.into_iter().collect())
}

/// Reads a key or a value.
fn stored<'a>(frames: &mut Frames<'a>) -> Result<&'a str, Error> {
    Ok(data::deserialize(frames.bytes()?).unwrap_or(NOT_A_STRING))
}

/// What can make the server drop an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expiry {
    /// How long it lives after it was written. `None` is for ever.
    pub ttl: Option<Duration>,
    /// How long it lives after it was last read or written. `None` is for ever.
    pub max_idle: Option<Duration>,
}

impl Expiry {
    pub(crate) fn read(message: &Message) -> Result<Option<Self>, Error> {
        let Some(mut view) = message.frames().nullable(Frames::nested)? else {
            return Ok(None);
        };
        let mut fixed = view.fixed()?;
        // The entry's cost, times, hits and version come first.
        fixed.skip(8 * 8)?;
        let limit = |millis: i64| {
            (1..i64::MAX)
                .contains(&millis)
                .then(|| Duration::from_millis(millis.unsigned_abs()))
        };
        Ok(Some(Self {
            ttl: limit(fixed.long()?),
            max_idle: limit(message.fixed().long()?),
        }))
    }
}

/// The part of a map's configuration that decides whether it keeps what it is given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapSettings {
    /// How many other members must have a write before it is acknowledged.
    pub sync_backups: u32,
    /// Whether a member may answer from a backup, which can be out of date.
    pub reads_backups: bool,
    /// What an entry gets when it is replaced.
    pub default_expiry: Expiry,
    /// Whether entries are dropped to make room.
    pub evicts: bool,
    /// The class of the split-brain merge policy, with or without its package.
    pub merge_policy: String,
}

impl MapSettings {
    pub(crate) fn read(message: &Message) -> Result<Self, Error> {
        let mut fixed = message.fixed();
        fixed.skip(4)?;
        let sync_backups = fixed.int()?.cast_unsigned();
        fixed.skip(4)?;
        let limit = |secs: i32| {
            (1..i32::MAX)
                .contains(&secs)
                .then(|| Duration::from_secs(secs.unsigned_abs().into()))
        };
        let default_expiry = Expiry {
            ttl: limit(fixed.int()?),
            max_idle: limit(fixed.int()?),
        };
        fixed.skip(4 + 4)?;
        let reads_backups = fixed.byte()? != 0;
        let evicts = fixed.int()? != NO_EVICTION;
        Ok(Self {
            sync_backups,
            reads_backups,
            default_expiry,
            evicts,
            merge_policy: message.frames().string()?.to_owned(),
        })
    }
}

/// A position in a walk through one partition.
#[derive(Clone, Debug)]
pub struct Cursor {
    pub(crate) partition: u32,
    /// Pairs of an index and a table size, which the server hands back with each page.
    pub(crate) pointers: Vec<u8>,
}

impl Cursor {
    /// Before the first entry of `partition`.
    pub fn start_of(partition: u32) -> Self {
        Self {
            partition,
            pointers: [i32::MAX.to_le_bytes(), (-1_i32).to_le_bytes()].concat(),
        }
    }
}

/// Some of a partition's entries.
#[derive(Debug)]
pub struct Page {
    /// Each key with its value.
    pub entries: Vec<(String, String)>,
    /// `None` at the end of the partition.
    pub next: Option<Cursor>,
}

impl Page {
    pub(crate) fn read(message: &Message, partition: u32) -> Result<Self, Error> {
        let mut frames = message.frames();
        let pointers = frames.bytes()?;
        // The walk has ended once the index of the last pair is negative.
        let has_more = pointers
            .last_chunk()
            .is_some_and(|&[a, b, c, d, _, _, _, _]| i32::from_le_bytes([a, b, c, d]) >= 0);
        let entries =
            frames.list(|frames| Ok((stored(frames)?.to_owned(), stored(frames)?.to_owned())))?;
        Ok(Self {
            entries,
            next: has_more.then(|| Cursor {
                partition,
                pointers: pointers.to_vec(),
            }),
        })
    }
}

/// Runs every reader on `message`, for fuzzing.
pub(crate) fn read_as_everything(message: &Message) {
    let _ = (
        Welcome::read(message),
        View::default().apply(message),
        error(message),
        boolean(message),
        value(message),
    );
    let _ = (
        entries(message),
        Expiry::read(message),
        MapSettings::read(message),
        Page::read(message, 0),
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::tests::{decode, frame};
    use crate::frame::{BEGIN, END, EVENT, FINAL, NULL, UNFRAGMENTED};

    fn first(flags: u16, kind: i32, rest: &[u8]) -> Vec<u8> {
        frame(
            UNFRAGMENTED | flags,
            &[&kind.to_le_bytes()[..], &[0; 8], rest].concat(),
        )
    }

    fn nested(parts: &[Vec<u8>]) -> Vec<u8> {
        [frame(BEGIN, &[]), parts.concat(), frame(END, &[])].concat()
    }

    fn id(member: MemberId) -> Vec<u8> {
        [&[0][..], &member.to_le_bytes()].concat()
    }

    fn partitions_event(version: u8, partition: u32, owner: MemberId) -> Vec<u8> {
        let header = first(EVENT, PARTITIONS_EVENT, &[0, 0, 0, 0, version, 0, 0, 0]);
        [
            header,
            nested(&[frame(0, &partition.to_le_bytes())]),
            frame(FINAL, &id(owner)),
        ]
        .concat()
    }

    fn members_event() -> Vec<u8> {
        let member = |member, lite, host: &str| {
            let address = nested(&[frame(0, &5701_i32.to_le_bytes()), frame(0, host.as_bytes())]);
            nested(&[
                frame(0, &[id(member), vec![lite]].concat()),
                address,
                nested(&[]),
            ])
        };
        let list = nested(&[
            member(1, 0, "one"),
            member(2, 0, "::1"),
            member(3, 1, "lite"),
        ]);
        [
            first(EVENT, MEMBERS_EVENT, &[0; 8]),
            list,
            frame(FINAL, &[]),
        ]
        .concat()
    }

    fn error_response(code: i32) -> Vec<u8> {
        let exception = nested(&[
            frame(0, &code.to_le_bytes()),
            frame(0, b"Oops"),
            frame(NULL, &[]),
            nested(&[]),
        ]);
        [
            first(0, ERROR, &[0]),
            nested(&[exception]),
            frame(FINAL, &[]),
        ]
        .concat()
    }

    fn view_after(events: &[Vec<u8>]) -> Result<View, Error> {
        let mut view = View::default();
        for event in events {
            view.apply(&decode(event).unwrap().unwrap())?;
        }
        Ok(view)
    }

    #[test]
    fn the_view_lists_members_that_hold_data() {
        let expected = HashMap::from([(1, "one:5701".to_owned()), (2, "[::1]:5701".to_owned())]);
        assert_eq!(view_after(&[members_event()]).unwrap().members, expected);
    }

    #[test]
    fn an_overtaken_partition_table_is_ignored() {
        let view = view_after(&[partitions_event(2, 7, 20), partitions_event(1, 7, 10)]).unwrap();
        assert_eq!(view.owners, HashMap::from([(7, 20)]));
    }

    #[test]
    fn a_partition_id_out_of_range_is_refused() {
        assert!(view_after(&[partitions_event(1, u32::MAX, 10)]).is_err());
    }

    #[test]
    fn errors_tell_whether_to_try_again() {
        let read = |code| error(&decode(&error_response(code)).unwrap().unwrap()).unwrap();
        assert!(read(39).is_deferral() && read(62).is_deferral());
        assert!(read(33).is_interruption() && !read(33).is_deferral());
        assert!(!read(42).is_deferral() && !read(42).is_interruption());
        assert_eq!(
            read(42),
            Error::Server {
                code: 42,
                class: "Oops".into(),
                message: String::new()
            }
        );
    }

    #[test]
    fn no_change_of_one_byte_causes_a_panic() {
        for sample in [
            members_event(),
            partitions_event(1, 7, 10),
            error_response(39),
        ] {
            for index in 0..sample.len() {
                for byte in 0..=u8::MAX {
                    let mut damaged = sample.clone();
                    damaged[index] = byte;
                    assert!(
                        std::panic::catch_unwind(|| crate::fuzz_decode(&damaged)).is_ok(),
                        "{damaged:?}"
                    );
                }
            }
        }
    }
}
