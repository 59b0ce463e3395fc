//! Text with `{placeholders}`. It is split once, at the start, so nothing in a value is ever read as a marker.

use std::borrow::Cow;

use rescind_schemas::Kind;

#[derive(Debug)]
pub(crate) struct Template(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Text(String),
    Placeholder(&'static str),
}

/// With the placeholders that are known in its place.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("has a placeholder that is none of {}", .0.join(", "))]
pub(crate) struct UnknownPlaceholder(&'static [&'static str]);

impl Template {
    /// Braces around anything but a word are text, as in `{{user}}`, and so is `\{`.
    pub fn parse(
        mut rest: &str,
        known: &'static [&'static str],
    ) -> Result<Self, UnknownPlaceholder> {
        let mut pieces = Vec::new();
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once('{') {
            let escaped = before.strip_suffix('\\');
            text.push_str(escaped.unwrap_or(before));
            match after.split_once('}') {
                Some((word, after)) if escaped.is_none() && is_word(word.trim()) => {
                    let name = known.iter().find(|name| **name == word);
                    pieces.push(Piece::Text(std::mem::take(&mut text)));
                    pieces.push(Piece::Placeholder(name.ok_or(UnknownPlaceholder(known))?));
                    rest = after;
                }
                _ => {
                    text.push('{');
                    rest = after;
                }
            }
        }
        pieces.push(Piece::Text(text + rest));
        Ok(Self(pieces))
    }

    /// `None` if a placeholder has no value. The caller escapes each value for where it stands.
    pub fn render<'a>(&self, value: impl Fn(&str) -> Option<Cow<'a, str>>) -> Option<String> {
        let mut rendered = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => rendered.push_str(text),
                Piece::Placeholder(name) => rendered.push_str(&value(name)?),
            }
        }
        Some(rendered)
    }

    pub fn placeholders(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Placeholder(name) => Some(*name),
            Piece::Text(_) => None,
        })
    }

    /// The text before the first placeholder.
    pub fn start(&self) -> &str {
        match self.0.first() {
            Some(Piece::Text(text)) => text,
            _ => "",
        }
    }

    /// The text after the last placeholder.
    pub fn end(&self) -> &str {
        match self.0.last() {
            Some(Piece::Text(text)) => text,
            _ => "",
        }
    }
}

/// The kind of identifier that a placeholder stands for, if it stands for one.
pub(crate) fn kind_of(placeholder: &str) -> Option<Kind> {
    Kind::ALL
        .into_iter()
        .find(|kind| *kind != Kind::Issuer && kind.name() == placeholder)
}

fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(template: &str, user: &str) -> Result<Option<String>, UnknownPlaceholder> {
        Ok(Template::parse(template, &["user", "id"])?
            .render(|name| (name == "user").then(|| user.into())))
    }

    #[test]
    fn only_a_known_word_in_braces_is_replaced() {
        for (template, expected) in [
            ("a:{user}:{user}", "a:u:u"),
            ("{{user}}:{", "{u}:{"),
            (r"\{app}:{}", "{app}:{}"),
        ] {
            assert_eq!(render(template, "u"), Ok(Some(expected.into())));
        }
        assert_eq!(render("{user}{id}", "u"), Ok(None));
        for mistake in ["{usr}", "{User}", "{{ user }}"] {
            assert!(render(mistake, "u").is_err(), "{mistake}");
        }
    }

    #[test]
    fn a_marker_in_a_value_stays_text() {
        assert_eq!(
            render("a:{user}", r"{id}\{user}"),
            Ok(Some(r"a:{id}\{user}".into()))
        );
    }
}
