//! How an application lays its sessions out in Redis.

use rescind_schemas::setup::{Mistake, Mistakes, required};
use serde::Deserialize;

use crate::{rule::BrokenRule, template::Template};

/// The keys of an action with `kind = "sessions"`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SessionsConfig {
    pub(super) redis: Option<rescind_blocklist::Config>,
    session_key: Option<String>,
    user_index: Option<String>,
    session_index: Option<String>,
    #[serde(default)]
    pub(super) allow_stale_ids: bool,
}

pub(super) struct Layout {
    pub session_key: Template,
    /// Lists a user's session ids.
    pub user_index: Template,
    /// Lists the ids that stem from one session at the issuer. Without it, the application uses the issuer's ids.
    pub session_index: Option<Template>,
}

impl SessionsConfig {
    /// Checks what is given, and demands no secret.
    pub fn check(&self) -> Result<(), Mistakes> {
        self.layout().map(drop)
    }

    pub(super) fn layout(&self) -> Result<Layout, Mistakes> {
        let mut mistakes = Mistakes::default();
        let session_key = mistakes.note(key_template("session_key", &self.session_key, &["id"]));
        let user_index = mistakes.note(key_template(
            "user_index",
            &self.user_index,
            &["user", "email", "phone"],
        ));
        let mut session_index = None;
        if self.session_index.is_some() {
            session_index = mistakes.note(key_template(
                "session_index",
                &self.session_index,
                &["session"],
            ));
        }
        let (session_key, user_index) = mistakes.finish_with(session_key.zip(user_index))?;
        Ok(Layout {
            session_key,
            user_index,
            session_index,
        })
    }
}

/// With a fixed start, no identifier can name a key of another kind.
fn key_template(
    key: &str,
    text: &Option<String>,
    known: &'static [&'static str],
) -> Result<Template, Mistake> {
    let template =
        Template::parse(required(key, text)?, known).map_err(|error| Mistake::new(key, error))?;
    if template.placeholders().count() != 1 || template.start().is_empty() {
        return Err(Mistake::new(
            key,
            BrokenRule::NoKeyTemplate { example: known[0] },
        ));
    }
    Ok(template)
}
