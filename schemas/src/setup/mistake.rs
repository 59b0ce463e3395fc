//! Mistakes in a configuration.
//!
//! Each part checks its own table, and names keys as they stand in that table: `url`. Whoever
//! knows where the table is puts its path in front: `actions.crm.url`. A check goes on after a
//! mistake, so that one run reports them all. No mistake repeats a value, which may be a secret.

use std::{error::Error, fmt};

/// What is wrong with one key, flag or environment variable.
#[derive(Debug)]
pub struct Mistake {
    /// Its dotted path. Empty for the table itself.
    pub key: String,
    /// What is wrong with it.
    pub kind: MistakeKind,
}

/// The ways of going wrong that many keys share. Any error type converts to [`Self::Other`].
#[derive(Debug)]
#[non_exhaustive]
pub enum MistakeKind {
    /// It is absent.
    Required,
    /// It is absent, although this other setting is present.
    RequiredWith(&'static str),
    /// It is present, and this other setting is not.
    Needs(&'static str),
    /// It is present, and so is this other setting.
    Excludes(&'static str),
    /// Its value is not of this form.
    Expected(&'static str),
    /// Its value is empty.
    Empty,
    /// It holds no PEM text of the right kind, and so perhaps a path. With the key's last part.
    NotPem(&'static str),
    /// It names a table that none of the sections has.
    NoSuchTable {
        /// Such as `issuers`.
        sections: &'static [&'static str],
        /// The name that was given.
        name: String,
    },
    /// It has to name an issuer, since no default suggests itself. With what that issuer is for.
    NameAnIssuer(&'static str),
    /// Its value must be unique, and the table at this path has it too.
    SameAs(String),
    /// A rule of one part of Rescind.
    Other(Box<dyn Error + Send + Sync>),
}

/// All that a check has found so far, in that order.
#[derive(Debug, Default)]
pub struct Mistakes(Vec<Mistake>);

/// The value of a key that has no default.
pub fn required<'a, T>(key: &str, value: &'a Option<T>) -> Result<&'a T, Mistake> {
    value
        .as_ref()
        .ok_or_else(|| Mistake::new(key, MistakeKind::Required))
}

impl Mistake {
    /// `kind` may also be any error.
    pub fn new(key: impl Into<String>, kind: impl Into<MistakeKind>) -> Self {
        Self {
            key: key.into(),
            kind: kind.into(),
        }
    }

    /// The same, as seen from outside the table at the path `table`.
    pub fn under(mut self, table: &str) -> Self {
        self.key = if self.key.is_empty() {
            table.into()
        } else {
            format!("{table}.{}", self.key)
        };
        self
    }

    /// Whether it is about the table at this path, or anything in it.
    fn lies_in(&self, table: &str) -> bool {
        self.key
            .strip_prefix(table)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    /// Whether it may be only a symptom: the table that it misses was left out for `other`.
    fn follows_from(&self, other: &Self) -> bool {
        match &self.kind {
            MistakeKind::NoSuchTable { sections, name } => sections.iter().any(|section| {
                let table = format!("{section}.{name}");
                (other.lies_in(&table) && !self.lies_in(&table)) || other.key == *section
            }),
            MistakeKind::NameAnIssuer(_) => other.lies_in("issuers") && other.key != self.key,
            // The key was there, and was left out for its own mistake.
            MistakeKind::Required | MistakeKind::RequiredWith(_) => {
                let is_same_key = other.key.strip_suffix("_file").unwrap_or(&other.key) == self.key;
                is_same_key && matches!(other.kind, MistakeKind::Other(_))
            }
            _ => false,
        }
    }
}

impl MistakeKind {
    /// [`Self::NoSuchTable`].
    pub fn no_such_table(sections: &'static [&'static str], name: &str) -> Self {
        Self::NoSuchTable {
            sections,
            name: name.into(),
        }
    }
}

impl Mistakes {
    /// Adds one, unless it is known already.
    pub fn add(&mut self, key: impl Into<String>, kind: impl Into<MistakeKind>) {
        self.push(Mistake::new(key, kind));
    }

    /// The value of `result`, or else `None` after noting its mistakes.
    pub fn note<T>(&mut self, result: Result<T, impl Into<Self>>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(found) => {
                for mistake in found.into().0 {
                    self.push(mistake);
                }
                None
            }
        }
    }

    /// As [`Self::note`], for the check of the table at the path `table`.
    pub fn note_under<T>(&mut self, table: &str, result: Result<T, impl Into<Self>>) -> Option<T> {
        self.note(result.map_err(|found| found.into().under(table)))
    }

    /// See [`Mistake::under`].
    pub fn under(self, table: &str) -> Self {
        let mistakes = self.0.into_iter();
        Self(mistakes.map(|mistake| mistake.under(table)).collect())
    }

    /// For a value that came from a flag: all of them, under that flag's name.
    pub fn at(self, flag: &str) -> Self {
        let mistakes = self.0.into_iter();
        Self(
            mistakes
                .map(|mistake| Mistake::new(flag, mistake.kind))
                .collect(),
        )
    }

    /// `Ok` if there are none.
    pub fn finish(self) -> Result<(), Self> {
        self.finish_with(Some(()))
    }

    /// What was built, if it could be and there is no mistake.
    pub fn finish_with<T>(self, built: Option<T>) -> Result<T, Self> {
        match built {
            Some(built) if self.0.is_empty() => Ok(built),
            _ => Err(self),
        }
    }

    /// Leaves out those that mending another would mend, such as a `speaks_for` that names an
    /// issuer whose own table could not be read.
    pub fn without_symptoms(self) -> Self {
        let is_symptom = |mistake: &Mistake| self.iter().any(|other| mistake.follows_from(other));
        let symptoms: Vec<bool> = self.iter().map(is_symptom).collect();
        if !symptoms.contains(&false) {
            return self;
        }
        let mut causes = Vec::new();
        for (mistake, is_symptom) in self.0.into_iter().zip(symptoms) {
            if !is_symptom {
                causes.push(mistake);
            }
        }
        Self(causes)
    }

    /// In the order in which they were found.
    pub fn iter(&self) -> std::slice::Iter<'_, Mistake> {
        self.0.iter()
    }

    /// Whether none was found.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn push(&mut self, mistake: Mistake) {
        let words = mistake.to_string();
        if self.iter().all(|known| known.to_string() != words) {
            self.0.push(mistake);
        }
    }
}

impl From<Mistake> for Mistakes {
    fn from(mistake: Mistake) -> Self {
        Self(vec![mistake])
    }
}

impl<E: Error + Send + Sync + 'static> From<E> for MistakeKind {
    fn from(error: E) -> Self {
        Self::Other(Box::new(error))
    }
}

impl fmt::Display for MistakeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Required => write!(f, "is required"),
            Self::RequiredWith(other) => write!(f, "is required with {other}"),
            Self::Needs(other) => write!(f, "needs {other}"),
            Self::Excludes(other) => write!(f, "excludes {other}"),
            Self::Expected(form) => write!(f, "expected {form}"),
            Self::Empty => write!(f, "must not be empty"),
            Self::NotPem(key) => {
                let content = if *key == "key" {
                    "private key"
                } else {
                    "certificate"
                };
                write!(
                    f,
                    "expected a {content} as PEM text; {key}_file takes a path"
                )
            }
            Self::NoSuchTable { sections, name } => {
                let tables = sections.iter().map(|section| format!("{section}.{name}"));
                write!(f, "there is no {}", Vec::from_iter(tables).join(" or "))
            }
            Self::NameAnIssuer(which) => write!(f, "must name {which}"),
            Self::SameAs(table) => write!(f, "is also that of {table}"),
            Self::Other(error) => write!(f, "{error}"),
        }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.key, self.kind)
    }
}

/// One as it is, and several as a list.
impl fmt::Display for Mistakes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [only] = &self.0[..] {
            return write!(f, "{only}");
        }
        write!(f, "{} mistakes", self.0.len())?;
        for mistake in &self.0 {
            write!(f, "\n  {mistake}")?;
        }
        Ok(())
    }
}

impl Error for Mistake {}

impl Error for Mistakes {}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(mistakes: &Mistakes) -> Vec<&str> {
        mistakes.iter().map(|mistake| &*mistake.key).collect()
    }

    #[test]
    fn a_key_gets_the_path_of_its_table_and_is_reported_once() {
        let mut mistakes = Mistakes::default();
        for key in ["url", "", "url"] {
            mistakes.note_under("actions.crm", required::<()>(key, &None));
        }
        assert_eq!(
            mistakes.to_string(),
            "2 mistakes\n  actions.crm.url: is required\n  actions.crm: is required"
        );
    }

    #[test]
    fn naming_a_table_that_has_a_mistake_is_no_second_one() {
        let mut mistakes = Mistakes::default();
        mistakes.add("issuers.corp.iss", MistakeKind::Required);
        for (client, issuer) in [("a", "corp"), ("b", "cor")] {
            let kind = MistakeKind::no_such_table(&["issuers"], issuer);
            mistakes.add(format!("clients.{client}.speaks_for"), kind);
        }
        assert_eq!(
            keys(&mistakes.without_symptoms()),
            ["issuers.corp.iss", "clients.b.speaks_for"]
        );
    }
}
