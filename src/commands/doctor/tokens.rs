//! Whether recent events hang on identifiers that recent tokens carry.

use rescind_audit::History;
use rescind_schemas::{Finding, Millis};

use super::{Check, journal::Attached};
use crate::{
    commands::{enforcer::Enforcer, output::count},
    config::Config,
};

pub async fn check(config: &Config, admin_url: Option<&str>, attached: Attached) -> Vec<Check> {
    let Attached::InUse(journal) = attached else {
        return Vec::new();
    };
    let compared = async {
        let census = Enforcer::new(config, admin_url)?.census().await?;
        let history = History::new(&journal, &|_, _| {});
        let misses = history
            .recent_misses(&census, &config.directory, Millis::now())
            .await?;
        anyhow::Ok((census, misses))
    };
    let (census, misses) = match compared.await {
        Ok(compared) => compared,
        // Beside the other roles, or on a laptop, there need be no gate.
        Err(_) if admin_url.is_none() => {
            let summary = "not compared with events; --admin-url names a gate that can";
            return vec![Check::new("tokens", "", summary, [])];
        }
        Err(error) => {
            let finding = Finding::warning(
                error.to_string(),
                "check the address, and the network between",
            );
            return vec![Check::new("tokens", "", "", [finding])];
        }
    };

    let mut findings = Vec::new();
    for miss in misses {
        findings.push(Finding::warning(
            format!(
                "{} from {} may have stopped nobody. Of the latest: {}",
                count(miss.messages, "recent message"),
                miss.source,
                miss.why
            ),
            format!(
                "unless the ids were mistyped, set {} to the claim that has them, or add one to the tokens",
                miss.setting
            ),
        ));
    }
    let seen: u32 = census.issuers.values().map(|issuer| issuer.tokens).sum();
    vec![Check::new(
        "tokens",
        "",
        format!("{} seen", count(seen, "recent token")),
        findings,
    )]
}
