//! Where the cluster is, and the client's limits.

use std::fmt;
use std::time::Duration;

/// How to reach a cluster.
#[derive(Clone, Debug)]
pub struct Config {
    /// `host:port` of one or more members. The rest are discovered.
    pub members: Vec<String>,
    /// A member refuses the login unless this is the name of its cluster.
    pub cluster_name: String,
    /// `None` for a cluster without security.
    pub credentials: Option<Credentials>,
    /// The deadline of one call, with its waiting and retries.
    pub call_timeout: Duration,
    /// A connection on which nothing arrives for this long is dropped. Also the time allowed for opening one.
    pub silence_timeout: Duration,
    /// Calls past this number wait for their turn, until their deadline.
    pub max_in_flight: usize,
}

impl Config {
    /// The defaults, with Hazelcast's own default cluster name.
    pub fn new(members: Vec<String>) -> Self {
        Self {
            members,
            cluster_name: "dev".into(),
            credentials: None,
            call_timeout: Duration::from_secs(5),
            silence_timeout: Duration::from_secs(5),
            max_in_flight: 1024,
        }
    }
}

/// A login, for a cluster that has security turned on.
#[derive(Clone)]
pub struct Credentials {
    /// A user of the cluster's security realm.
    pub username: String,
    /// Left out of `Debug` output.
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("username", &self.username)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_never_printed() {
        let printed = format!(
            "{:?}",
            Credentials {
                username: "jane".into(),
                password: "hunter2".into()
            }
        );
        assert!(printed.contains("jane") && !printed.contains("hunter2"));
    }
}
