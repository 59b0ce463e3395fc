//! Deleting an application's sessions from its Redis. Keys are named one by one, never by a pattern.

use std::{borrow::Cow, time::Duration};

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, cmd, pipe};
use rescind_blocklist::RedisConnection;
use rescind_schemas::{
    Digest, Kind, LEEWAY, Notice,
    setup::{Mistake, Mistakes, required},
};
use serde::Deserialize;

use crate::{
    ActionConfig, Destination, Fault, Skip,
    rule::BrokenRule,
    template::{Template, kind_of},
};

/// Sessions deleted in one round trip.
const CHUNK: usize = 256;

/// The keys of an action with `kind = "sessions"`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SessionsConfig {
    redis: Option<rescind_blocklist::Config>,
    session_key: Option<String>,
    user_index: Option<String>,
    session_index: Option<String>,
}

/// An application's session store, as a destination.
pub struct Sessions {
    redis: RedisConnection,
    layout: Layout,
    /// A delivery leaves a note under this prefix, or its repeat would end the sessions that began since.
    notes: String,
    note_lifetime: Duration,
}

struct Layout {
    session_key: Template,
    /// Lists a user's session ids.
    user_index: Template,
    /// Lists the ids that stem from one session at the issuer. Without it, the application uses the issuer's ids.
    session_index: Option<Template>,
}

#[derive(Debug, thiserror::Error)]
enum IndexError {
    #[error("the index is a {0}, not a set, a sorted set or a list")]
    Type(String),
    #[error("the index holds an id that is not text")]
    NotText,
}

impl SessionsConfig {
    /// Checks what is given, and demands no secret.
    pub fn check(&self) -> Result<(), Mistakes> {
        self.layout().map(drop)
    }

    fn layout(&self) -> Result<Layout, Mistakes> {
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

impl Sessions {
    /// For the action of this `name`. It does no I/O, but needs a Tokio runtime.
    pub fn open(
        name: &str,
        config: &SessionsConfig,
        action: &ActionConfig,
    ) -> Result<Self, Mistakes> {
        let redis = rescind_blocklist::Config::of_an_action(config.redis.as_ref());
        Ok(Self {
            redis: RedisConnection::new(&redis).map_err(|mistakes| mistakes.under("redis"))?,
            layout: config.layout()?,
            notes: redis.prefix_for_action(name),
            note_lifetime: action.max_age.0 + LEEWAY * 2,
        })
    }

    /// Only the ids that were read leave the index, so a login in between stays listed.
    async fn end_listed(&self, key: &str) -> Result<Vec<String>, Fault> {
        let Some(index) = self.index(key).await? else {
            return Ok(Vec::new());
        };
        let ids: Vec<String> = self.ask(index.read(key)).await?;
        for chunk in ids.chunks(CHUNK) {
            self.delete(chunk).await?;
            self.run(chunk.iter().map(|id| index.remove(key, id)).collect())
                .await?;
        }
        Ok(ids)
    }

    async fn end_session(&self, notice: &Notice) -> Result<(), Fault> {
        let mut ids = Vec::new();
        match &self.layout.session_index {
            Some(index) => {
                for key in keys(index, notice) {
                    ids.extend(self.end_listed(&key).await?);
                }
            }
            None => {
                ids.extend_from_slice(notice.ids(Kind::Session));
                self.delete(&ids).await?;
            }
        }
        for key in keys(&self.layout.user_index, notice) {
            if let Some(index) = self.index(&key).await? {
                self.run(ids.iter().map(|id| index.remove(&key, id)).collect())
                    .await?;
            }
        }
        Ok(())
    }

    async fn delete(&self, ids: &[String]) -> Result<(), Fault> {
        let keys = ids
            .iter()
            .filter_map(|id| self.layout.session_key.render(|_| Some(id.as_str().into())));
        self.run(keys.map(|key| cmd("DEL").arg(key).take()).collect())
            .await
            .map(drop)
    }

    async fn index(&self, key: &str) -> Result<Option<Index>, Fault> {
        let redis_type: String = self.ask(cmd("TYPE").arg(key).take()).await?;
        match redis_type.as_str() {
            "none" => Ok(None),
            "set" => Ok(Some(Index::Set)),
            "zset" => Ok(Some(Index::SortedSet)),
            "list" => Ok(Some(Index::List)),
            _ => Err(Fault::lasting(IndexError::Type(redis_type))),
        }
    }

    async fn ask<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Fault> {
        let reply = self
            .run(vec![command])
            .await?
            .pop()
            .unwrap_or(redis::Value::Nil);
        redis::from_redis_value(reply).map_err(|_| Fault::lasting(IndexError::NotText))
    }

    async fn run(&self, commands: Vec<Cmd>) -> Result<Vec<redis::Value>, Fault> {
        let mut pipeline = pipe();
        for command in commands {
            pipeline.add_command(command);
        }
        self.redis.run(&pipeline).await.map_err(Fault::passing)
    }
}

#[async_trait]
impl Destination for Sessions {
    fn skips(&self, notice: &Notice) -> Option<Skip> {
        match notice.scope {
            Kind::Session if notice.whole => None,
            Kind::User if notice.whole => keys(&self.layout.user_index, notice)
                .is_empty()
                .then_some(Skip::Unable(
                    "the subject lacks the identifier that user_index needs",
                )),
            _ => Some(Skip::NotMeant(
                "the event concerns neither a whole user nor a session",
            )),
        }
    }

    async fn deliver(&self, id: Digest, notice: &Notice) -> Result<(), Fault> {
        let note = format!("{}:{id}", self.notes);
        if self.ask::<bool>(cmd("EXISTS").arg(&note).take()).await? {
            return Ok(());
        }
        if notice.scope == Kind::Session {
            self.end_session(notice).await?;
        } else {
            for key in keys(&self.layout.user_index, notice) {
                self.end_listed(&key).await?;
            }
        }
        let lifetime = self.note_lifetime.as_secs();
        // Not SETEX, which an ACL would have to grant apart.
        let write_note = cmd("SET").arg(&note).arg(1).arg("EX").arg(lifetime).take();
        self.run(vec![write_note]).await?;
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Index {
    Set,
    SortedSet,
    List,
}

impl Index {
    fn read(self, key: &str) -> Cmd {
        match self {
            Self::Set => cmd("SMEMBERS").arg(key).take(),
            Self::SortedSet => cmd("ZRANGE").arg(key).arg(0).arg(-1).take(),
            Self::List => cmd("LRANGE").arg(key).arg(0).arg(-1).take(),
        }
    }

    fn remove(self, key: &str, id: &str) -> Cmd {
        match self {
            Self::Set => cmd("SREM").arg(key).arg(id).take(),
            Self::SortedSet => cmd("ZREM").arg(key).arg(id).take(),
            Self::List => cmd("LREM").arg(key).arg(0).arg(id).take(),
        }
    }
}

/// The index's key under each identifier that the subject has for it.
fn keys(index: &Template, notice: &Notice) -> Vec<String> {
    let ids = index
        .placeholders()
        .filter_map(kind_of)
        .flat_map(|kind| notice.ids(kind));
    ids.filter_map(|id| index.render(|_| Some(Cow::from(id))))
        .collect()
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
