//! Levels of assurance, and what a change between two of them means.

use serde::Deserialize;
use serde_json::Value;

use crate::{Claims, Texts};

/// From the weakest up. Each level is a name, or a list of names.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct AssuranceLevels(Vec<Texts>);

/// Which way an `assurance-level-change` goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The new level is stronger.
    Rise,
    /// The new level is weaker.
    Fall,
    /// The event does not say, and its levels are equal or cannot be compared.
    Unknown,
}

impl AssuranceLevels {
    /// `None`, which is below all, for a level that is not among them.
    pub fn rank(&self, level: &str) -> Option<usize> {
        self.0
            .iter()
            .position(|names| names.0.iter().any(|name| name.eq_ignore_ascii_case(level)))
    }

    /// The first name of each level that is at least `rank`.
    pub fn names_from(&self, rank: usize) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .skip(rank)
            .filter_map(|names| names.0.first().map(String::as_str))
    }

    /// As the event's members say, or else as its levels rank.
    pub fn direction(&self, members: &Claims) -> Direction {
        let text = |name| members.get(name).and_then(Value::as_str);
        match text("change_direction") {
            Some(said) if said.eq_ignore_ascii_case("increase") => return Direction::Rise,
            Some(said) if said.eq_ignore_ascii_case("decrease") => return Direction::Fall,
            _ => {}
        }
        let rank = |name| self.rank(text(name)?);
        match (rank("previous_level"), rank("current_level")) {
            (Some(previous), Some(current)) if current > previous => Direction::Rise,
            (Some(previous), Some(current)) if current < previous => Direction::Fall,
            // As at the gate, a level that is not among them is below all.
            (None, Some(_)) if text("previous_level").is_some() => Direction::Rise,
            (None, Some(current)) if current + 1 == self.0.len() => Direction::Rise,
            _ => Direction::Unknown,
        }
    }
}

impl Default for AssuranceLevels {
    fn default() -> Self {
        let level = |number| Texts(vec![format!("aal{number}"), format!("nist-aal{number}")]);
        Self((1..=3).map(level).collect())
    }
}
