//! The widespread plain keys, such as `account:disabled:<sub>`. They are state, and are rebuilt like a blocklist.

mod chunk;
mod config;
mod script;
mod state;
mod store;
mod writer;

use rescind_blocklist::RedisConnection;
use rescind_journal::{ConsumerGroup, Deliveries, Journal, action_group, follow, report_lag};
use rescind_schemas::{
    Topic,
    setup::{Mistake, Mistakes},
};
use rescind_trust::Parties;
use tokio_util::sync::CancellationToken;

pub use self::config::PlainKeysConfig;
use self::{config::BrokenRule, store::Store, writer::Writer};

/// One issuer's plain keys, in one Redis.
pub struct PlainKeys(Store);

impl PlainKeys {
    /// For the action of this `name`. It does no I/O, but needs a Tokio runtime.
    pub fn open(name: &str, config: &PlainKeysConfig, parties: &Parties) -> Result<Self, Mistakes> {
        let issuer = parties.issuer_for_a_table(config.issuer.as_deref())?;
        let longest = issuer.token_horizon();
        let revocation_lifetime = config.revocation_lifetime.map_or(longest, |span| span.0);
        if revocation_lifetime > longest {
            return Err(Mistake::new("revocation_lifetime", BrokenRule::OutlastsItsRecord).into());
        }
        let redis = rescind_blocklist::Config::of_an_action(config.redis.as_ref());
        Ok(Self(Store {
            name: name.into(),
            issuer: issuer.iss.clone(),
            revocation_lifetime,
            redis: RedisConnection::new(&redis).map_err(|mistakes| mistakes.under("redis"))?,
            prefix: redis.prefix_for_action(name),
            deliveries: Deliveries::new(name),
        }))
    }

    /// Keeps the keys until `shutdown`.
    pub async fn run(&self, journal: &Journal, shutdown: &CancellationToken) {
        let group = ConsumerGroup {
            name: action_group(&self.0.name),
            topics: &Topic::PROJECTED,
        };
        let mut writer = Writer::new(&self.0, journal);
        tokio::select! {
            () = follow(journal, Some(&group.name), group.topics, &mut writer, shutdown) => {}
            () = report_lag(journal, std::slice::from_ref(&group)) => {}
        }
    }
}
