//! Which reaction an event gets: its default, or its sender's setting, tempered by what it says.
//!
//! A setting such as `device-compliance-change = "end_sessions"` names a type of event, and means
//! its bad news. It must not end the sessions of a device that has just been found compliant.

use rescind_schemas::{AssuranceLevels, Claims, Direction, Event, Reaction, Risk};
use rescind_trust::Reactions;

/// The reaction that `reactions` sets for an event, by its URI or its short name.
pub(crate) fn configured(reactions: &Reactions, uri: Option<&str>, name: &str) -> Option<Reaction> {
    let older_name = (name == "credential-compromise").then_some("credential-compromised");
    [uri, Some(name), older_name]
        .into_iter()
        .flatten()
        .find_map(|key| reactions.get(key).copied())
}

/// What is left of `reaction` once the level that the event carries has been read.
pub(crate) fn tempered(
    reaction: Reaction,
    event: &Event,
    members: &Claims,
    levels: &AssuranceLevels,
) -> Reaction {
    if reaction == Reaction::Record {
        return reaction;
    }
    match event {
        Event::ComplianceChanged { compliant: true } | Event::RiskChanged(Risk::Low) => {
            Reaction::Watch
        }
        Event::AssuranceChanged { level } => {
            match (levels.direction(members), levels.rank(level)) {
                (Direction::Fall, _) | (Direction::Unknown, Some(_)) => reaction,
                (Direction::Rise, Some(_)) => Reaction::Watch,
                // It may be of another scale altogether, such as identity proofing.
                (Direction::Rise | Direction::Unknown, None) => Reaction::Record,
            }
        }
        // An assurance event without its level can still say that it is good news.
        Event::Informational
            if members.contains_key("namespace")
                && levels.direction(members) == Direction::Rise =>
        {
            Reaction::Record
        }
        _ => reaction,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_bad_news_gets_the_configured_reaction() {
        use Reaction::{EndSessions, Record, Watch};
        let (device, risk, assurance) = (
            "device-compliance-change",
            "risk-level-change",
            "assurance-level-change",
        );
        for (name, members, expected) in [
            (device, json!({"current_status": "compliant"}), Watch),
            (
                device,
                json!({"current_status": "not-compliant"}),
                EndSessions,
            ),
            (risk, json!({"current_level": "LOW"}), Watch),
            (risk, json!({"current_level": "MEDIUM"}), EndSessions),
            (
                assurance,
                json!({"current_level": "aal2", "previous_level": "aal1"}),
                Watch,
            ),
            (
                assurance,
                json!({"current_level": "aal2", "previous_level": "aal3"}),
                EndSessions,
            ),
            (assurance, json!({"current_level": "ial2"}), Record),
            (
                assurance,
                json!({"current_level": "ial1", "change_direction": "decrease"}),
                EndSessions,
            ),
        ] {
            let members = members.as_object().unwrap();
            let event = Event::parse(name, members).unwrap();
            let reaction = tempered(EndSessions, &event, members, &AssuranceLevels::default());
            assert_eq!(reaction, expected, "{members:?}");
        }
    }
}
