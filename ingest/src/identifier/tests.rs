//! What the parser cleans, leaves alone, warns of and refuses.

use proptest::{prelude::*, sample::select, test_runner::RngSeed};
use rescind_schemas::Kind;
use serde_json::json;

use super::{
    characters::trimmed,
    parsed::{Flaw, Parsed, Warning},
    parser::parse,
    subject::clean_subject,
};

const JANE: &str = "jane@example.com";
const GUID: &str = "0b9d3e2c-1111-4222-8333-abcdefabcdef";

fn clean(id: &str) -> Result<Parsed, Flaw> {
    Ok(Parsed {
        id: id.into(),
        warnings: Vec::new(),
    })
}

#[test]
fn what_is_certain_is_cleaned_without_a_word() {
    for given in [
        "Jane Doe <jane@example.com>",
        "\"Doe, Jane\" <jane@example.com>;",
        "'jane@example.com' <jane@example.com>",
        "jane@example.com<mailto:jane@example.com>",
        "SMTP:jane@example.com",
        "<mailto:jane@example.com|Jane>",
        "jane@example.com\u{fe0f}_x000D_",
        "\u{200f}jane@example.com\u{a0}",
    ] {
        assert_eq!(parse(Kind::Email, given), clean(JANE), "{given}");
        assert_eq!(parse(Kind::User, given), clean(JANE), "{given}");
    }
    for given in [
        "jane@example.com (Jane Doe)",
        "{smtp:jane@example.com}",
        "jane@exam\u{ad}ple.com.",
    ] {
        assert_eq!(parse(Kind::Email, given), clean(JANE), "{given}");
    }
    assert_eq!(parse(Kind::User, "=\"007\""), clean("007"));
    assert_eq!(
        parse(Kind::Phone, "tel:+49 (0)30 123456"),
        clean("+49 30 123456")
    );
}

#[test]
fn real_ids_are_left_alone() {
    for (kind, id) in [
        (Kind::Email, "o'brien+hr@example.com"),
        (
            Kind::Email,
            "0123456789abcdef0123456789abcdef@relay.example.com",
        ),
        (Kind::User, "auth0|64f1c2"),
        (Kind::User, "110169484474386276334"),
        (Kind::User, "spiffe://example.org/ns/shop"),
        (Kind::User, "system:serviceaccount:shop:cart"),
        (Kind::User, "CN=Jane Doe,OU=Staff"),
        (
            Kind::User,
            &format!("/subscriptions/{GUID}/identities/{GUID}"),
        ),
        (Kind::User, "sip:jane@example.com"),
        (Kind::User, "CORP\\josé"),
        (Kind::User, "-x7Qa"),
        (Kind::Device, "192.168.100.200"),
        (Kind::User, "1234e567"),
        (Kind::Device, GUID),
        (Kind::Group, "Domain Admins"),
        (Kind::Phone, "+1 (415) 555-0100"),
    ] {
        assert_eq!(parse(kind, id), clean(id));
    }
}

#[test]
fn what_is_doubtful_is_stored_with_a_warning() {
    let deleted = "0b9d3e2c111142228333abcdefabcdefjane@example.com";
    let guest = "jane_example.com#EXT#@corp.onmicrosoft.com";
    for (kind, given, stored, warning) in [
        (Kind::User, "'-x7Qa", "-x7Qa", Warning::DroppedApostrophe),
        (Kind::User, "70412.0", "70412", Warning::DroppedDecimals),
        (
            Kind::Phone,
            "14155550100.0",
            "14155550100",
            Warning::DroppedDecimals,
        ),
        (
            Kind::User,
            "ja\u{200b}ne",
            "jane",
            Warning::DroppedInvisible,
        ),
        (Kind::Email, deleted, JANE, Warning::DroppedDeletedPrefix),
        (Kind::Email, guest, JANE, Warning::ConvertedGuest),
        (Kind::User, deleted, deleted, Warning::EntraExport),
        (Kind::User, "Jane Doe", "Jane Doe", Warning::Separated),
        (Kind::User, "jane–doe", "jane–doe", Warning::RareCharacter),
        (Kind::User, "(jane)", "(jane)", Warning::Punctuated),
        (
            Kind::Email,
            "live.com#j@example.com",
            "live.com#j@example.com",
            Warning::Punctuated,
        ),
        (Kind::User, "70,412", "70412", Warning::DroppedGrouping),
        (Kind::User, "７０４", "７０４", Warning::RareCharacter),
        (Kind::User, "NULL", "NULL", Warning::Placeholder),
        (
            Kind::User,
            "110169484474386000000",
            "110169484474386000000",
            Warning::LostDigits,
        ),
        (Kind::User, &GUID[..35], &GUID[..35], Warning::BrokenGuid),
        (
            Kind::Email,
            "jane@example",
            "jane@example",
            Warning::ShortDomain,
        ),
        (
            Kind::Phone,
            "030 123456",
            "030 123456",
            Warning::NoCountryCode,
        ),
    ] {
        let parsed = parse(kind, given).unwrap();
        assert_eq!(
            (parsed.id.as_str(), parsed.warnings),
            (stored, vec![warning])
        );
    }
}

#[test]
fn what_is_nobodys_is_refused() {
    for (kind, given, flaw) in [
        (Kind::User, " \u{feff}", Flaw::Empty),
        (
            Kind::Email,
            "jane@example.com;omar@example.com",
            Flaw::Several,
        ),
        (
            Kind::Email,
            "jane@example.com/omar@example.com",
            Flaw::Several,
        ),
        (Kind::Email, "Omar; Jane <jane@example.com>", Flaw::Several),
        (
            Kind::User,
            "jane@example.com omar@example.com",
            Flaw::Several,
        ),
        (Kind::Email, "jane doe@example.com", Flaw::NotAnAddress),
        (
            Kind::Email,
            "Jane <jane doe@example.com>",
            Flaw::NotAnAddress,
        ),
        (Kind::Email, "j***@example.com", Flaw::NotAnAddress),
        (Kind::Email, "Jane Doe", Flaw::NoAt),
        (Kind::User, "maximiliane.oberhausen-sch...", Flaw::CutShort),
        (Kind::User, "1,23E+11", Flaw::Rounded),
        (Kind::User, "1.23457E11", Flaw::Rounded),
        (Kind::User, "a@example.com/b@example.com", Flaw::Several),
        (Kind::User, "#N/A", Flaw::FormulaError),
        (Kind::Phone, "+1 415 555 0100 x12", Flaw::NotAPhoneNumber),
        (
            Kind::Phone,
            "+14155550100, +14155550101",
            Flaw::NotAPhoneNumber,
        ),
    ] {
        assert_eq!(parse(kind, given), Err(flaw), "{given}");
    }
}

#[test]
fn a_subject_is_cleaned_at_every_depth() {
    let subject = |email: &str, device: &str| {
        let user =
            json!({"format": "aliases", "identifiers": [{"format": "email", "email": email}]});
        json!({"format": "complex", "user": user, "device": {"format": "opaque", "id": device}})
    };
    let mut given = subject("Jane <jane@example.com>", "'17 ");
    let warnings = clean_subject(&mut given, Kind::User).unwrap();
    assert_eq!(
        (given, warnings),
        (subject(JANE, "17"), vec![Warning::DroppedApostrophe])
    );
}

const WRAPPINGS: [(&str, &str); 7] = [
    (" ", "\t"),
    ("\u{feff}", "\r\n"),
    ("\u{202a}", "\u{202c}"),
    ("\"", "\""),
    ("“", "”"),
    ("'", ""),
    ("=\"", "\""),
];

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(10),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The promise of the parser: it never gives another identifier in silence.
    #[test]
    fn a_wrapped_identifier_comes_out_as_itself_or_with_a_word(
        kind in select(vec![Kind::User, Kind::Email, Kind::Group]),
        id in "[a-z][a-z0-9.+_-]{0,8}[a-z]@[a-z]{1,8}\\.com",
        wrappings in proptest::collection::vec(select(WRAPPINGS.to_vec()), 0..4),
    ) {
        prop_assume!(!id.contains("..."));
        let mut given = id.clone();
        for (before, after) in &wrappings {
            given = format!("{before}{given}{after}");
        }
        match parse(kind, &given) {
            Ok(parsed) => prop_assert!(parsed.id == id || !parsed.warnings.is_empty(), "{parsed:?}"),
            Err(flaw) => prop_assert!(wrappings.len() > 1, "{flaw}"),
        }
    }

    /// So an identifier can be copied from a receipt into a release.
    #[test]
    fn what_is_stored_parses_as_itself(
        kind in select(Kind::ALL[..10].to_vec()),
        given in "([ab01@.,;<>()'\"=+ \u{200b}\u{200d}é]|smtp:|a@b\\.c|\\.0){0,7}",
    ) {
        if let Ok(parsed) = parse(kind, &given) {
            prop_assert!(!kind.canonical(&parsed.id).is_empty());
            prop_assert_eq!(trimmed(&parsed.id), &parsed.id);
            prop_assert_eq!(parse(kind, &parsed.id).map(|again| again.id), Ok(parsed.id));
        }
    }
}
