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

pub struct Policy {
    /// The most specific first.
    routes: Vec<(Segments, Route)>,
    levels: AssuranceLevels,
    pub(crate) max_staleness: Duration,
    pub(crate) stale_limit: Option<Duration>,
}

impl Policy {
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
            policy.routes.push((prefix, route));
        }
        policy.routes.sort_by_key(|(prefix, route)| {
            (std::cmp::Reverse(prefix.len()), route.methods.is_empty())
        });
        mistakes.finish_with(Some(policy))
    }

    pub fn has_routes(&self) -> bool {
        !self.routes.is_empty()
    }

    pub(crate) fn ever_fails_open(&self) -> bool {
        self.routes.iter().any(|(_, route)| route.fail_open)
    }

    /// The route for each way to read the request; `None` for a reading that has none. An unknown method may be any.
    pub fn routes_for(&self, method: Option<&str>, target: &str) -> Vec<Option<&Route>> {
        let method = method.filter(|method| is_method(method));
        let mut found = Vec::new();
        for segments in path::readings(target) {
            let mut matching = self
                .routes
                .iter()
                .filter(|(prefix, _)| segments.starts_with(prefix))
                .map(|it| &it.1);
            let settled = matching.find(|route| match method {
                _ if route.methods.is_empty() => true,
                Some(method) => route
                    .methods
                    .iter()
                    .any(|ours| ours.eq_ignore_ascii_case(method)),
                None => {
                    found.push(Some(*route));
                    false
                }
            });
            found.push(settled);
        }
        found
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
        } else if earlier.any(|(other_prefix, other)| other_prefix == prefix && overlaps(other)) {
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
                .map(|route| route.map_or("", |it| &it.path))
                .collect::<Vec<_>>()
        };
        assert_eq!(paths(Some("POST"), "/api/pay/1"), ["/api/pay/"]);
        assert_eq!(paths(Some("GET"), "/api/pay/1"), ["/api"]);
        assert_eq!(paths(Some("HEAD"), "/api/docs"), ["/api/docs"]);
        assert_eq!(paths(None, "/api/pay/1"), ["/api/pay/", "/api"]);
        assert_eq!(paths(None, "/elsewhere"), [""]);
    }
}
