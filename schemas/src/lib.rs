//! Rescind's vocabulary: events, subjects, commands, and blocklist records with their merge rule. No I/O.

mod anchor;
mod assurance;
mod backlog;
mod checkpoint;
mod claims;
mod command;
mod dead_letter;
mod digest;
mod event;
mod guid;
mod json;
mod outcome;
mod received;
mod record;
mod scope;
mod secret;
mod set;
pub mod setup;
mod signal;
mod subject;
mod time;
mod version;

pub use anchor::{Anchor, Issuer, Key, Kind};
pub use assurance::{AssuranceLevels, Direction};
pub use backlog::{Backlog, Import, Parked};
pub use checkpoint::{Checkpoint, Lane, Lost, Note, Progress, Step, Topic, Waiting};
pub use claims::{
    ClaimMap, Claims, Identifier, MAX_DEPTH, Texts, claim, claim_texts, is_jwt, nests_within,
    token_fingerprint, without_bom,
};
pub use command::Command;
pub use dead_letter::{DeadLetter, DeadLetterEntry, Notice, Withheld};
pub use digest::Digest;
pub use event::{Event, Reaction, Risk, acting_events, event_name, event_uri, is_event_name};
pub use guid::{is_guid, plain_guid};
pub use json::{JsonError, parse_json};
pub use outcome::{Cause, EventReport, Origin, Outcome, Parking, Status};
pub use received::{
    Body, Instruction, MessageId, Order, PublicKey, Received, Revoked, Source, Target, Via,
};
pub use record::{ALL_FACTORS, Fact, Field, Only, Record};
pub use scope::{IssuerScope, Lifetimes, SenderScope};
pub use secret::Secret;
pub use set::{LOGOUT_EVENT, SecurityEventToken, redact_tokens};
pub use setup::Finding;
pub use signal::{Severity, Signal};
pub use subject::{Complex, Name, Subject, SubjectError};
pub use time::{CLOCK_TOLERANCE, LEEWAY, Millis, Seconds, Span};
pub use version::V1;
