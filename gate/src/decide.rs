//! The one decision behind every way to ask.

use rescind_blocklist::Knowledge;
use rescind_schemas::{Millis, Risk};

use crate::{
    Policy, Reason, Refusal, Route, Token, Verdict,
    standing::{Standing, because},
};

/// Every one of `routes` must permit. With none, only revocation counts.
pub fn decide(
    token: &Token,
    known: &Knowledge,
    policy: &Policy,
    routes: &[Option<&Route>],
    now: Millis,
) -> Verdict {
    let fails_open = !routes.is_empty()
        && routes
            .iter()
            .all(|route| route.is_some_and(|route| route.fail_open));
    // Half a blocklist may have a hold without its release. Only a route that would otherwise permit goes by it.
    let records = if known.complete_as_of.is_some() || fails_open {
        known.records.as_slice()
    } else {
        &[]
    };
    let is_past_limit = known
        .complete_as_of
        .zip(policy.stale_limit)
        .is_some_and(|(as_of, limit)| now.since(as_of) > limit);
    let standing = Standing::new(token, records, now.seconds());

    let forbidden = || {
        routes
            .iter()
            .flatten()
            .filter_map(|route| forbids(route, &standing, policy))
            .min_by_key(|it| it.reason)
    };
    let undecided = || match known.complete_as_of {
        None => (!fails_open).then(|| Reason::BlocklistUnavailable.into()),
        Some(as_of) => {
            let is_sensitive = routes.iter().flatten().any(|route| route.sensitive);
            let is_stale = is_sensitive && now.since(as_of) > policy.max_staleness;
            (is_stale || is_past_limit && !fails_open).then(|| Reason::BlocklistStale.into())
        }
    };
    match standing.revocation().or_else(forbidden).or_else(undecided) {
        Some(refusal) => Verdict::Refuse(refusal),
        None => Verdict::Permit {
            risk: standing.risk().map_or(Risk::Low, |(level, _)| level),
            failed_open: known.complete_as_of.is_none() || is_past_limit,
            reduced_claims: standing.reduced_claims(),
        },
    }
}

fn forbids(route: &Route, standing: &Standing<'_>, policy: &Policy) -> Option<Refusal> {
    if route.compliant_device
        && let Some(failure) = standing.failed_device()
    {
        return Some(because(Reason::DeviceNotCompliant, [failure]));
    }
    if let Some(limit) = route.max_risk
        && let Some((_, held)) = standing.risk().filter(|(level, _)| *level > limit)
    {
        return Some(because(Reason::RiskTooHigh, [held]));
    }
    for (name, required) in &route.require_claims {
        let values = standing.values(name);
        if values.is_empty() || !required.0.iter().all(|value| values.contains(value)) {
            return Some(Reason::ClaimsRequired.into());
        }
    }
    let needed = policy.rank(route.min_assurance.as_ref()?)?;
    let own = standing
        .values("acr")
        .iter()
        .filter_map(|level| policy.rank(level))
        .max();
    let caps: Vec<_> = standing
        .assurance_caps()
        .filter(|(level, _)| policy.rank(level) < Some(needed))
        .collect();
    (own < Some(needed) || !caps.is_empty()).then(|| Refusal {
        detail: Some(policy.levels_from(needed)),
        ..because(
            Reason::InsufficientAssurance,
            caps.into_iter().map(|(_, held)| held),
        )
    })
}
