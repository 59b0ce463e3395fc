//! The `[blocklist]` section.

use rescind_schemas::{
    Secret,
    setup::{MistakeKind, Mistakes},
};
use serde::Deserialize;

const HAZELCAST: &str = r#"kind = "hazelcast""#;

/// Where one blocklist is kept. A key that belongs to another `kind` is a mistake.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Memory, unless it is given.
    pub kind: StoreKind,
    /// Starts the name of every Redis key, and is the name of the Hazelcast map.
    pub prefix: String,
    /// The login at Redis or Hazelcast. It overrides one in a URL.
    pub username: Option<String>,
    /// Goes with `username`, though Redis also takes it alone. It overrides one in a URL.
    pub password: Option<Secret>,

    /// Redis: a single server. Exactly one of `url`, `sentinels` and `cluster_nodes` is given.
    pub url: Option<Secret>,
    /// Redis: the URLs of the sentinels that name the primary.
    pub sentinels: Vec<Secret>,
    /// Redis: the name under which the sentinels know the primary.
    pub sentinel_service: Option<String>,
    /// Redis: the sentinels' own password, where `password` is the primary's.
    pub sentinel_password: Option<Secret>,
    /// Redis: the URLs of some nodes of a cluster, from which the others are learned.
    pub cluster_nodes: Vec<Secret>,
    /// Redis: certificates, for `rediss://` URLs only.
    pub tls: Option<Tls>,
    /// Redis: accepts a `maxmemory-policy` under which a whole shard may be evicted.
    pub allow_eviction: bool,

    /// Hazelcast: the members to connect to, each as `host:port`.
    pub members: Vec<String>,
    /// Hazelcast: the cluster's name, if it is not the default one.
    pub cluster_name: Option<String>,
}

/// What holds a blocklist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StoreKind {
    /// This process. No other can read it, and it starts empty.
    #[default]
    Memory,
    /// A Redis server, the primary that sentinels name, or a cluster.
    Redis,
    /// One map of a Hazelcast cluster.
    Hazelcast,
}

/// PEM text. Without `ca`, the system's authorities are trusted.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The authorities that may sign the server's certificate.
    pub ca: Option<String>,
    /// The client's certificate. It is a secret, since many tools put the key into the same file.
    pub certificate: Option<Secret>,
    /// The private key of `certificate`.
    pub key: Option<Secret>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            kind: StoreKind::default(),
            prefix: "rescind".into(),
            username: None,
            password: None,
            url: None,
            sentinels: Vec::new(),
            sentinel_service: None,
            sentinel_password: None,
            cluster_nodes: Vec::new(),
            tls: None,
            allow_eviction: false,
            members: Vec::new(),
            cluster_name: None,
        }
    }
}

impl Config {
    /// The table `redis` of an action, which needs no `kind`.
    pub fn of_an_action(redis: Option<&Self>) -> Self {
        Self {
            kind: StoreKind::Redis,
            ..redis.cloned().unwrap_or_default()
        }
    }

    /// Where the action of this name keeps keys of its own.
    pub fn prefix_for_action(&self, name: &str) -> String {
        format!("{}:action:{name}", self.prefix)
    }

    /// A forgotten `kind` must not silently mean memory.
    pub(crate) fn check_kind(&self, mistakes: &mut Mistakes) {
        let mut only_with = |kind: &'static str, keys: &[(&str, bool)]| {
            for &(key, is_set) in keys {
                if is_set {
                    mistakes.add(key, MistakeKind::Needs(kind));
                }
            }
        };
        if self.kind != StoreKind::Redis {
            let keys = [
                ("url", self.url.is_some()),
                ("sentinels", !self.sentinels.is_empty()),
                ("sentinel_service", self.sentinel_service.is_some()),
                ("sentinel_password", self.sentinel_password.is_some()),
                ("cluster_nodes", !self.cluster_nodes.is_empty()),
                ("tls", self.tls.is_some()),
                ("allow_eviction", self.allow_eviction),
            ];
            only_with(r#"kind = "redis""#, &keys);
        }
        if self.kind != StoreKind::Hazelcast {
            let keys = [
                ("members", !self.members.is_empty()),
                ("cluster_name", self.cluster_name.is_some()),
            ];
            only_with(HAZELCAST, &keys);
        }
        if self.kind == StoreKind::Memory {
            let keys = [
                ("username", self.username.is_some()),
                ("password", self.password.is_some()),
            ];
            only_with(r#"kind = "redis" or "hazelcast""#, &keys);
        }
    }

    /// Braces would move Redis's hash tag, and `@` Hazelcast's partition.
    pub(crate) fn check_prefix(&self, mistakes: &mut Mistakes) {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        if !self.prefix.chars().all(is_plain) || !(1..=128).contains(&self.prefix.len()) {
            let form = "1 to 128 letters, digits or any of - _ . :";
            mistakes.add("prefix", MistakeKind::Expected(form));
        }
    }

    pub(crate) fn check_hazelcast(&self, mistakes: &mut Mistakes) {
        let is_address = |member: &String| {
            let (host, port) = member.rsplit_once(':').unwrap_or_default();
            !host.is_empty() && !host.contains(['/', '@', ',', ' ']) && port.parse::<u16>().is_ok()
        };
        if self.members.is_empty() {
            mistakes.add("members", MistakeKind::RequiredWith(HAZELCAST));
        }
        if !self.members.iter().all(is_address) {
            let form = r#"a host and a port in each, such as "hazelcast:5701""#;
            mistakes.add("members", MistakeKind::Expected(form));
        }
        match (&self.username, &self.password) {
            (Some(_), None) => mistakes.add("password", MistakeKind::RequiredWith("username")),
            (None, Some(_)) => mistakes.add("username", MistakeKind::RequiredWith("password")),
            _ => {}
        }
    }
}
