//! Which routes a request falls under, and how levels of assurance rank.

use std::time::Duration;

use rescind_schemas::{
    AssuranceLevels,
    setup::{MistakeKind, Mistakes},
};

use crate::{
    Config, Route,
    path::{self, Segments},
    rule::BrokenRule,
};

/// The checked settings of `[gate]` by which a decision goes.
pub struct Policy {
    /// The most specific first.
    routes: Vec<Prefixed>,
    levels: AssuranceLevels,
    pub(crate) max_staleness: Duration,
    pub(crate) stale_limit: Option<Duration>,
}

/// A route, with its path as requests are compared to it.
struct Prefixed {
    prefix: Segments,
    route: Route,
}

impl Policy {
    /// Fails with every mistake in the routes, not only the first.
    pub fn new(config: &Config) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        let levels = config.assurance_levels.clone();
        let mut policy = Self {
            routes: Vec::new(),
            levels,
            max_staleness: config.max_staleness.0,
            stale_limit: config.stale_limit.map(|limit| limit.0),
        };
        for (index, route) in config.routes.iter().enumerate() {
            let mut route = route.clone();
            for method in &mut route.methods {
                method.make_ascii_uppercase();
            }
            // Servers answer HEAD by running GET.
            if route.methods.iter().any(|method| method == "GET") {
                route.methods.push("HEAD".into());
            }
            let prefix = path::normalized(&route.path);
            mistakes.note_under(
                &format!("gate.routes[{index}]"),
                policy.check(&prefix, &route),
            );
            policy.routes.push(Prefixed { prefix, route });
        }
        policy.routes.sort_by_key(|Prefixed { prefix, route }| {
            (std::cmp::Reverse(prefix.len()), route.methods.is_empty())
        });
        mistakes.finish_with(Some(policy))
    }

    /// Without routes, a request's path and method do not matter.
    pub fn has_routes(&self) -> bool {
        !self.routes.is_empty()
    }

    pub(crate) fn ever_fails_open(&self) -> bool {
        self.routes.iter().any(|prefixed| prefixed.route.fail_open)
    }

    /// The route for each way to read the request; `None` for a reading that has none. An unknown method may be any.
    pub fn routes_for(&self, method: Option<&str>, target: &str) -> Vec<Option<&Route>> {
        let method = method.filter(|method| is_method(method));
        let mut found = Vec::new();
        for segments in path::readings(target) {
            self.add_routes(&segments, method, &mut found);
        }
        found
    }

    /// Adds the most specific route that is sure to apply, or `None`. Without a method, the more
    /// specific routes for single methods might apply, so they are added too.
    fn add_routes<'a>(
        &'a self,
        segments: &[String],
        method: Option<&str>,
        found: &mut Vec<Option<&'a Route>>,
    ) {
        for Prefixed { prefix, route } in &self.routes {
            if !segments.starts_with(prefix) {
                continue;
            }
            if route.methods.is_empty() || method.is_some_and(|method| lists(route, method)) {
                found.push(Some(route));
                return;
            }
            if method.is_none() {
                found.push(Some(route));
            }
        }
        found.push(None);
    }

    /// `None`, which is below all, for a level that is unknown.
    pub(crate) fn rank(&self, level: &str) -> Option<usize> {
        self.levels.rank(level)
    }

    /// The levels that are at least `rank`, as `acr_values` lists them.
    pub(crate) fn levels_from(&self, rank: usize) -> String {
        Vec::from_iter(self.levels.names_from(rank)).join(" ")
    }

    fn check(&self, prefix: &Segments, route: &Route) -> Result<(), Mistakes> {
        let mut mistakes = Mistakes::default();
        let overlaps = |other: &Route| {
            (other.methods.is_empty() && route.methods.is_empty())
                || other
                    .methods
                    .iter()
                    .any(|method| route.methods.contains(method))
        };
        let mut earlier = self.routes.iter();
        if !route.path.starts_with('/') || route.path.contains(['*', '?', '{']) {
            mistakes.add("path", BrokenRule::PathPattern);
        } else if earlier.any(|other| other.prefix == *prefix && overlaps(&other.route)) {
            mistakes.add("path", BrokenRule::RepeatedRoute);
        }
        if !route.methods.iter().all(|method| is_method(method)) {
            mistakes.add("methods", BrokenRule::Method);
        }
        if route.sensitive && route.fail_open {
            mistakes.add("fail_open", MistakeKind::Excludes("sensitive"));
        }
        if let Some(level) = &route.min_assurance
            && self.rank(level).is_none()
        {
            mistakes.add("min_assurance", BrokenRule::UnknownLevel);
        }
        mistakes.finish()
    }
}

fn lists(route: &Route, method: &str) -> bool {
    let mut listed = route.methods.iter();
    listed.any(|ours| ours.eq_ignore_ascii_case(method))
}

fn is_method(text: &str) -> bool {
    !text.is_empty()
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'-')
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_longest_prefix_for_the_method_applies() {
        let routes = json!([{"path": "/api"}, {"path": "/api/pay/", "methods": ["post"]}, {"path": "/api/docs", "methods": ["GET"]}]);
        let policy =
            Policy::new(&serde_json::from_value(json!({"routes": routes})).unwrap()).unwrap();
        let paths = |method, target| {
            policy
                .routes_for(method, target)
                .iter()
                .map(|route| route.map_or("", |route| &route.path))
                .collect::<Vec<_>>()
        };
        assert_eq!(paths(Some("POST"), "/api/pay/1"), ["/api/pay/"]);
        assert_eq!(paths(Some("GET"), "/api/pay/1"), ["/api"]);
        assert_eq!(paths(Some("HEAD"), "/api/docs"), ["/api/docs"]);
        assert_eq!(paths(None, "/api/pay/1"), ["/api/pay/", "/api"]);
        assert_eq!(paths(None, "/elsewhere"), [""]);
    }
}
