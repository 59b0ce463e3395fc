//! Whether each stream is there, as declared, and enabled.

use futures_util::future::join_all;

use super::Check;
use crate::config::Config;

pub async fn check(config: &Config) -> Vec<Check> {
    let checks = config.streams.names().map(async |name| {
        let findings = config.streams.inspect(name).await;
        Check::new(
            "stream",
            name,
            if findings.is_empty() {
                "as declared"
            } else {
                ""
            },
            findings,
        )
    });
    join_all(checks).await
}
