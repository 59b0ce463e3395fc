//! Whole files, from their text to a configuration or its mistakes.

use super::*;

const ISSUER: &str = "[issuers.my-corp]\niss = 'https://idp.example.com'\naudiences = ['api']\n";

fn parse(toml: &str, variables: &[(&str, &str)]) -> Result<Config, Mistakes> {
    let variables = variables
        .iter()
        .map(|(name, value)| (name.into(), value.into()));
    Config::parse(
        &format!("{ISSUER}{toml}"),
        Path::new("/nowhere"),
        environment::overrides(variables),
    )
}

#[test]
fn a_mistake_names_its_key_and_no_secret() {
    for (toml, key) in [
        (
            "max_token_lifetime = 3600",
            "issuers.my-corp.max_token_lifetime",
        ),
        (
            "jwks_uri = 'http://idp.example.com/keys'",
            "issuers.my-corp.jwks_uri",
        ),
        ("preset = 'unheard-of'", "issuers.my-corp.preset"),
        ("claims = { usr = 'uid' }", "issuers.my-corp.claims"),
        ("[gate]\nlisen = 'x'", "gate.lisen"),
        ("[gate]\nlisten = 'hunter2'", "gate.listen"),
        ("[gates]", "gates"),
        (
            "[[gate.routes]]\npath = '/a'\nmin_assurance = 'aal9'",
            "gate.routes[0].min_assurance",
        ),
        (
            "[journal]\nkind = 'kafka'\nbrokers = 'a:1'\nsasl = 'me:hunter2'",
            "journal.sasl",
        ),
        (
            "[clients.a]\nmay = []\nspeaks_for = ['corp']",
            "clients.a.speaks_for",
        ),
        (
            "[clients.a]\nmay = []\nsecret_file = 'missing'",
            "clients.a.secret_file",
        ),
        ("[clients.a]\nsecret = \"hunter2", "line 5"),
    ] {
        let error = parse(toml, &[]).err().unwrap().to_string();
        assert!(
            error.starts_with(key) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn the_environment_overrides_values_of_every_type() {
    let variables = [
        ("RESCIND_ISSUERS__MY_CORP__AUDIENCES", "a,b"),
        ("RESCIND_CLIENTS__SOC__SECRET", "12345"),
        ("RESCIND_CLIENTS__SOC__MAY", "['signal']"),
        ("RESCIND_GATE__ROUTES__0__SENSITIVE", "true"),
        ("RESCIND_JOURNAL__PARTITIONS", "3"),
        ("RESCIND_GATE_SERVICE_HOST", "set by Kubernetes"),
    ];
    let config = parse(
        "[[gate.routes]]\npath = '/a'\n[clients.soc]\nsecret_file = 'missing'",
        &variables,
    )
    .unwrap();
    assert_eq!(config.parties.issuers()[0].config.audiences, ["a", "b"]);
    assert_eq!(
        config.parties.clients()[0]
            .config
            .secret
            .as_ref()
            .unwrap()
            .expose(),
        "12345"
    );
    assert!(config.gate.routes[0].sensitive && config.journal.partitions == 3);
}

#[test]
fn a_preset_fills_in_only_what_is_not_given() {
    let config = parse("preset = 'entra'\nclaims = { user = 'upn' }", &[]).unwrap();
    let claims = serde_json::json!({"upn": "u", "oid": "o", "uti": "t"});
    let first = |kind| {
        config.parties.issuers()[0]
            .config
            .claims
            .first(kind, claims.as_object().unwrap())
    };
    assert_eq!(
        [rescind_schemas::Kind::User, rescind_schemas::Kind::Token].map(first),
        [Some("u".into()), Some("t".into())]
    );
}

#[test]
fn one_run_reports_every_mistake_and_none_of_their_symptoms() {
    let toml = r#"
        max_token_lifetime = 3600
        jwks_uri = "http://idp.example.com/keys"
        [transmitters.idp]
        iss = 5
        audiences = ["rescind"]
        [clients.soc]
        may = ["signal"]
        speaks_for = ["my-corp"]
        secret_file = "missing"
        [gate]
        lisen = "x"
        listen = "y"
        routes = [{ path = "/a", sensitiv = true }, { path = "/b", min_assurance = "aal9" }]
        [blocklist]
        kind = "redis"
        [actions.crm]
        kind = "webhook"
        url = "https://crm.example.com/{usr}"
        session_key = "s:{id}"
        retry_for = true
        sources = ["idp"]
        [gates]
    "#;
    let mistakes = parse(toml, &[]).err().unwrap();
    let mut keys = Vec::from_iter(mistakes.iter().map(|mistake| mistake.key.as_str()));
    keys.sort_unstable();
    let expected = [
        "actions.crm.retry_for",
        "actions.crm.session_key",
        "actions.crm.url",
        "blocklist.url",
        "clients.soc.secret_file",
        "gate.lisen",
        "gate.listen",
        "gate.routes[0].sensitiv",
        "gate.routes[1].min_assurance",
        "gates",
        "issuers.my-corp.jwks_uri",
        "issuers.my-corp.max_token_lifetime",
        "transmitters.idp.iss",
    ];
    assert_eq!(keys, expected, "{mistakes}");
}
