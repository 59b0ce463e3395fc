//! Text with `{placeholders}`. It is split once, at the start, so nothing in a value is ever read as a marker.

use std::borrow::Cow;

use rescind_schemas::Kind;

#[derive(Debug)]
pub(super) struct Template(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Text(String),
    Placeholder(&'static str),
}

impl Template {
    /// Braces around anything but a word are text, as in `{{user}}`, and so is `\{`.
    pub fn parse(mut rest: &str, known: &[&'static str]) -> Result<Self, String> {
        let (mut pieces, mut text) = (Vec::new(), String::new());
        while let Some((before, after)) = rest.split_once('{') {
            let escaped = before.strip_suffix('\\');
            text.push_str(escaped.unwrap_or(before));
            match after
                .split_once('}')
                .filter(|(name, _)| escaped.is_none() && is_word(name.trim()))
            {
                Some((name, after)) => {
                    let name = known.iter().find(|known| **known == name);
                    let name = name.ok_or_else(|| {
                        format!("has a placeholder that is none of {}", known.join(", "))
                    })?;
                    pieces.extend([
                        Piece::Text(std::mem::take(&mut text)),
                        Piece::Placeholder(name),
                    ]);
                    rest = after;
                }
                None => {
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
        self.0
            .iter()
            .try_fold(String::new(), |text, piece| match piece {
                Piece::Text(more) => Some(text + more),
                Piece::Placeholder(name) => Some(text + &value(name)?),
            })
    }

    pub fn placeholders(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().filter_map(|piece| {
            if let Piece::Placeholder(name) = piece {
                Some(*name)
            } else {
                None
            }
        })
    }

    /// The text before the first placeholder.
    pub fn start(&self) -> &str {
        if let Some(Piece::Text(text)) = self.0.first() {
            text
        } else {
            ""
        }
    }
}

/// The kind of identifier that a placeholder stands for, if it stands for one.
pub(super) fn kind_of(placeholder: &str) -> Option<Kind> {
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

    fn render(template: &str, user: &str) -> Result<Option<String>, String> {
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
