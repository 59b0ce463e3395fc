//! `--column` and `--where`: which columns and rows of an export are meant.

use std::str::FromStr;

use rescind_schemas::Kind;

use crate::identifier::{narrowed, trimmed, unquoted};

/// The part of a file that is meant. By default that is every row, of a file with no doubtful
/// column.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// With none, the headings must say which column names the targets.
    pub columns: Vec<Pick>,
    /// A row must meet one of those for each heading.
    pub conditions: Vec<Condition>,
}

/// A column to take ids from, and their kind: `KIND=HEADING`.
#[derive(Clone, Debug)]
pub struct Pick {
    pub(super) kind: Kind,
    pub(super) heading: String,
}

/// A value that a row must have, whatever its case and spaces: `HEADING=VALUE`.
#[derive(Clone, Debug)]
pub struct Condition {
    pub(super) heading: String,
    pub(super) value: String,
}

/// The value of a flag cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum SelectionError {
    /// It has no `=`, an unknown kind, or no heading.
    #[error(
        "expected KIND=HEADING, such as \"email=Work Email\"; the kinds are {}",
        kind_names()
    )]
    Pick,
    /// It has no `=` or no heading, or it has `!=`, which is not offered.
    #[error("expected HEADING=VALUE, such as Status=Terminated")]
    Condition,
}

impl Selection {
    pub(super) fn is_empty(&self) -> bool {
        self.columns.is_empty() && self.conditions.is_empty()
    }
}

impl FromStr for Pick {
    type Err = SelectionError;

    fn from_str(text: &str) -> Result<Self, SelectionError> {
        let (kind, heading) = sides(text).ok_or(SelectionError::Pick)?;
        match kind_named(kind) {
            Some(kind) if !heading.is_empty() => Ok(Self {
                kind,
                heading: heading.into(),
            }),
            _ => Err(SelectionError::Pick),
        }
    }
}

impl FromStr for Condition {
    type Err = SelectionError;

    fn from_str(text: &str) -> Result<Self, SelectionError> {
        match sides(text) {
            Some((heading, value)) if !heading.is_empty() && !heading.ends_with('!') => Ok(Self {
                heading: heading.into(),
                value: value.into(),
            }),
            _ => Err(SelectionError::Condition),
        }
    }
}

/// A heading or a value, whatever its case and spaces.
pub(super) fn comparable(text: &str) -> String {
    let letters = trimmed(text).chars().filter(|c| !c.is_whitespace());
    letters.map(narrowed).flat_map(char::to_lowercase).collect()
}

/// Any kind but `issuer`: a whole issuer is not revoked by one line among many.
pub(super) fn kind_named(name: &str) -> Option<Kind> {
    kinds().find(|kind| kind.name().eq_ignore_ascii_case(name))
}

pub(super) fn kind_names() -> String {
    Vec::from_iter(kinds().map(Kind::name)).join(", ")
}

fn kinds() -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|kind| *kind != Kind::Issuer)
}

fn sides(text: &str) -> Option<(&str, &str)> {
    let (left, right) = text.split_once('=')?;
    Some((unquoted(trimmed(left)), unquoted(trimmed(right))))
}
