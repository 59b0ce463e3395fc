//! The short names of event types, and the URIs that stand for them in a SET.

use crate::{Claims, Event, LOGOUT_EVENT, Reaction, signal::SignalType};

const CAEP: [&str; 8] = [
    "session-revoked",
    "token-claims-change",
    "credential-change",
    "assurance-level-change",
    "device-compliance-change",
    "session-established",
    "session-presented",
    "risk-level-change",
];
const RISC: [&str; 14] = [
    "account-credential-change-required",
    "account-purged",
    "account-disabled",
    "account-enabled",
    "identifier-changed",
    "identifier-recycled",
    "credential-compromise",
    "opt-in",
    "opt-out-initiated",
    "opt-out-cancelled",
    "opt-out-effective",
    "recovery-activated",
    "recovery-information-changed",
    "sessions-revoked",
];
const STREAM: [&str; 2] = ["verification", "stream-updated"];
const OAUTH: [&str; 6] = [
    "token-issued",
    "token-revoked",
    "tokens-revoked",
    "client-disabled",
    "client-enabled",
    "client-credential-changed",
];
const SCIM: [&str; 3] = ["prov:activate", "prov:deactivate", "prov:delete"];
const OURS: [&str; 2] = ["logout", "global-token-revocation"];

/// The short name of a known event type: its key in `reactions`, and its label in metrics.
///
/// Senders mix up the families (Google's verification is under `risc`), so any of them may hold any name.
pub fn event_name(uri: &str) -> Option<&'static str> {
    if uri == LOGOUT_EVENT {
        return Some("logout");
    }
    if let Some(name) = uri.strip_prefix("urn:ietf:params:scim:event:") {
        return SCIM.into_iter().find(|known| *known == name);
    }
    let (family, name) = uri
        .strip_prefix("https://schemas.openid.net/secevent/")?
        .split_once("/event-type/")?;
    if !["caep", "risc", "ssf", "sse", "oauth"].contains(&family) {
        return None;
    }
    if name == "credential-compromised" {
        return Some("credential-compromise");
    }
    let mut known = CAEP.into_iter().chain(RISC).chain(STREAM).chain(OAUTH);
    known.find(|known| *known == name)
}

/// The URI by which to ask a transmitter for the event that [`event_name`] calls `name`.
pub fn event_uri(name: &str) -> Option<String> {
    if SCIM.contains(&name) {
        return Some(format!("urn:ietf:params:scim:event:{name}"));
    }
    let families = [
        ("caep", &CAEP[..]),
        ("risc", &RISC),
        ("ssf", &STREAM),
        ("oauth", &OAUTH),
    ];
    let (family, _) = families
        .into_iter()
        .find(|(_, names)| names.contains(&name))?;
    Some(format!(
        "https://schemas.openid.net/secevent/{family}/event-type/{name}"
    ))
}

/// The short names of the CAEP, RISC and OAuth events that do something by default.
pub fn acting_events() -> impl Iterator<Item = &'static str> {
    let only_recorded = |name| {
        Event::parse(name, &Claims::new())
            .is_ok_and(|event| event.default_reaction() == Reaction::Record)
    };
    CAEP.into_iter()
        .chain(RISC)
        .chain(OAUTH)
        .filter(move |name| !only_recorded(name))
}

/// Whether `name` is the short name of an event or a signal.
pub fn is_event_name(name: &str) -> bool {
    let signals = SignalType::ALL.map(SignalType::name);
    [&CAEP[..], &RISC, &STREAM, &OAUTH, &SCIM, &OURS, &signals]
        .iter()
        .any(|names| names.contains(&name))
}

/// Whether the event with this short name is about its stream, and not about a subject.
pub fn is_stream_event(name: &str) -> bool {
    STREAM.contains(&name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_acting_events_include_those_whose_reaction_depends_on_a_member() {
        let acting: Vec<_> = acting_events().collect();
        for name in [
            "credential-change",
            "assurance-level-change",
            "device-compliance-change",
            "risk-level-change",
        ] {
            assert!(acting.contains(&name), "{name}");
        }
        assert!(!acting.contains(&"session-established"));
        assert_eq!(acting.len(), 16);
    }
}
