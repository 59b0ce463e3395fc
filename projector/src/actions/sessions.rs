//! Deleting an application's sessions from its Redis. Keys are named one by one, never by a pattern.

use std::{borrow::Cow, time::Duration};

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, cmd, pipe};
use rescind_blocklist::RedisConnection;
use rescind_schemas::{Digest, Kind, LEEWAY, Notice};

use super::{
    ActionConfig,
    action::{Fault, Skip, Target},
    config::required,
    template::{Template, kind_of},
};

/// Sessions deleted in one round trip.
const CHUNK: usize = 256;

pub(super) struct Sessions {
    redis: RedisConnection,
    layout: Layout,
    /// A delivery leaves a note under this prefix, or its repeat would end the sessions that began since.
    notes: String,
    note_lifetime: Duration,
}

pub(super) struct Layout {
    session_key: Template,
    /// Lists a user's session ids.
    user_index: Template,
    /// Lists the ids that stem from one session at the issuer. Without it, the application uses the issuer's ids.
    session_index: Option<Template>,
}

impl Layout {
    pub fn new(config: &ActionConfig) -> Result<Self, String> {
        let parse = |key: &str, text: &str, known: &[&'static str]| {
            let template = Template::parse(text, known).map_err(|why| format!("{key}: {why}"))?;
            if template.placeholders().count() != 1 || template.start().is_empty() {
                return Err(format!(
                    "{key}: expected a fixed start and one placeholder, such as {{{}}}",
                    known[0]
                ));
            }
            Ok(template)
        };
        let session_index = config
            .session_index
            .as_ref()
            .map(|text| parse("session_index", text, &["session"]));
        Ok(Self {
            session_key: parse(
                "session_key",
                required("session_key", &config.session_key)?,
                &["id"],
            )?,
            user_index: parse(
                "user_index",
                required("user_index", &config.user_index)?,
                &["user", "email", "phone"],
            )?,
            session_index: session_index.transpose()?,
        })
    }
}

impl Sessions {
    pub fn open(name: &str, config: &ActionConfig, max_age: Duration) -> Result<Self, String> {
        let (redis, notes) = config.redis(name)?;
        Ok(Self {
            redis,
            layout: Layout::new(config)?,
            notes,
            note_lifetime: max_age + LEEWAY * 2,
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
        match self
            .ask::<String>(cmd("TYPE").arg(key).take())
            .await?
            .as_str()
        {
            "none" => Ok(None),
            "set" => Ok(Some(Index::Set)),
            "zset" => Ok(Some(Index::SortedSet)),
            "list" => Ok(Some(Index::List)),
            other => Err(Fault::Lasting(format!(
                "the index is a {other}, not a set, a sorted set or a list"
            ))),
        }
    }

    async fn ask<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Fault> {
        let reply = self
            .run(vec![command])
            .await?
            .pop()
            .unwrap_or(redis::Value::Nil);
        redis::from_redis_value(reply)
            .map_err(|_| Fault::Lasting("the index holds an id that is not text".into()))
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
impl Target for Sessions {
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
        self.run(vec![
            cmd("SET")
                .arg(&note)
                .arg(1)
                .arg("EX")
                .arg(self.note_lifetime.as_secs())
                .take(),
        ])
        .await
        .map(drop)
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
