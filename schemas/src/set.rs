//! Security Event Tokens (RFC 8417): the claims, once their signature is someone else's concern.

use serde_json::{Value, json};

use crate::{Claims, Kind, LEEWAY, Millis, Seconds, is_jwt, subject};

/// The member of `events` that makes a JWT an OIDC back-channel logout token.
pub const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// The most events that one SET may carry.
const MAX_EVENTS: usize = 16;

/// Claims that have the shape of a SET.
#[derive(Clone, Copy, Debug)]
pub struct SecurityEventToken<'a> {
    claims: &'a Claims,
    events: &'a Claims,
}

/// One event of a SET.
#[derive(Clone, Debug)]
pub struct Statement<'a> {
    /// The event's type, as it was sent.
    pub uri: &'a str,
    /// The event's own object.
    pub members: &'a Claims,
    /// Whom it is about, wherever the SET says so.
    pub subject: Option<Value>,
    /// When it happened, and never further after its arrival than the leeway.
    pub at: Seconds,
}

impl<'a> SecurityEventToken<'a> {
    /// Checks only that `events` holds an event, and not too many.
    pub fn parse(claims: &'a Claims) -> Result<Self, &'static str> {
        let events = claims
            .get("events")
            .and_then(Value::as_object)
            .ok_or("`events` is missing or not an object")?;
        if !events.values().any(Value::is_object) {
            return Err("`events` holds no event");
        }
        if events.len() > MAX_EVENTS {
            return Err("`events` holds more than 16 events");
        }
        Ok(Self { claims, events })
    }

    /// Members of `events` that are no objects, such as Keycloak's `revoke_offline_access`, are passed over.
    pub fn statements(self, arrival: Millis) -> impl Iterator<Item = Statement<'a>> {
        self.events.iter().filter_map(move |(uri, members)| {
            let members = members.as_object()?;
            let times = [
                members.get("event_timestamp"),
                self.claims.get("toe"),
                self.claims.get("iat"),
            ];
            Some(Statement {
                uri,
                members,
                subject: self.subject(members),
                at: event_time(times, arrival),
            })
        })
    }

    /// `sub_id`, or the older `subject` inside the event, or else a logout token's `sub` and `sid`.
    fn subject(self, members: &Claims) -> Option<Value> {
        let claim = |name: &str| self.claims.get(name).filter(|value| !value.is_null());
        if let Some(subject) = claim("sub_id") {
            return Some(subject.clone());
        }
        if let Some(subject) = members.get("subject")
            && !subject.is_null()
        {
            return Some(subject.clone());
        }
        let mut complex = Claims::new();
        for (member, name) in [("user", "sub"), ("session", "sid")] {
            if let Some(id) = claim(name) {
                complex.insert(member.into(), json!({"format": "opaque", "id": id}));
            }
        }
        if complex.is_empty() {
            return None;
        }
        complex.insert("format".into(), "complex".into());
        Some(complex.into())
    }
}

/// The first of the times that is not too far ahead. A cut-off in the future would lock new logins out.
fn event_time(times: [Option<&Value>; 3], arrival: Millis) -> Seconds {
    let latest = arrival.seconds() + LEEWAY;
    let mut fallback = arrival.seconds();
    for time in times.into_iter().flatten().filter_map(Seconds::from_event) {
        if time <= latest {
            return time;
        }
        fallback = latest;
    }
    fallback
}

/// Replaces every live token inside a SET by the ids that `identify` finds for it: that of a plain
/// `oauth_token` subject, and one that stands whole where a `jwt_id` or `opaque` subject has its id.
/// Returns whether there was one, in which case the SET must not be stored as it came.
pub fn redact_tokens(
    claims: &mut Claims,
    identify: &impl Fn(&str, Kind) -> Option<String>,
) -> bool {
    let is_plain = subject::format(claims).as_deref() == Some("oauth_token")
        && claims
            .get("token_identifier_alg")
            .is_none_or(|alg| alg.is_null() || alg == "plain");
    let mut redacted = false;
    if is_plain && let Some(Value::String(token)) = claims.remove("token") {
        for (member, kind) in [("token_id", Kind::Token), ("grant_id", Kind::Grant)] {
            if let Some(id) = identify(&token, kind) {
                claims.insert(member.into(), id.into());
            }
        }
        redacted = true;
    }
    if subject::format(claims).as_deref() == Some("opaque")
        && claims.get("id").and_then(Value::as_str).is_some_and(is_jwt)
        && let Some(token) = claims.remove("id")
    {
        claims.insert("format".into(), "jwt_id".into());
        claims.insert("jti".into(), token);
    }
    if subject::format(claims).as_deref() == Some("jwt_id")
        && let Some(Value::String(jti)) = claims.get_mut("jti")
        && jti.split_whitespace().any(is_jwt)
    {
        *jti = identify(jti, Kind::Token).unwrap_or_default();
        redacted = true;
    }
    for value in claims.values_mut() {
        let children = match value {
            Value::Array(elements) => elements.as_mut_slice(),
            other => std::slice::from_mut(other),
        };
        for child in children.iter_mut().filter_map(Value::as_object_mut) {
            redacted |= redact_tokens(child, identify);
        }
    }
    redacted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn event_time_is_the_first_that_is_plausible() {
        let at = |times: [Option<i64>; 3]| {
            event_time(
                times
                    .map(|time| time.map(Value::from))
                    .each_ref()
                    .map(Option::as_ref),
                Millis(1_000_000),
            )
            .0
        };
        assert_eq!(at([Some(10), Some(20), Some(30)]), 10);
        assert_eq!(at([Some(1061), None, Some(1060)]), 1060);
        assert_eq!(at([Some(5000), Some(20), Some(30)]), 20);
        assert_eq!(at([Some(5000), None, Some(5000)]), 1060);
        assert_eq!(at([None, None, None]), 1000);
    }

    #[test]
    fn a_live_token_is_redacted_wherever_it_stands() {
        let token = json!({"subject_type": "oauth_token", "token_identifier_alg": "plain", "token": "live"});
        let mut set = json!({"sub_id": {"format": "aliases", "identifiers": [token]}, "events": {"e": {"subject": token}}});
        assert!(redact_tokens(set.as_object_mut().unwrap(), &|_, kind| {
            (kind == Kind::Token).then(|| "id".into())
        }));
        assert!(!set.to_string().contains("live"));
        assert_eq!(set["events"]["e"]["subject"]["token_id"], "id");
    }

    #[test]
    fn a_token_is_live_unless_an_algorithm_says_otherwise() {
        for (alg, is_live) in [
            (json!(null), true),
            (json!("plain"), true),
            (json!("prefix"), false),
        ] {
            let mut subject =
                json!({"format": "oauth_token", "token_identifier_alg": alg, "token": "text"});
            assert_eq!(
                redact_tokens(subject.as_object_mut().unwrap(), &|_, _| None),
                is_live,
                "{alg}"
            );
            assert_eq!(subject.get("token").is_none(), is_live, "{alg}");
        }
    }
}
