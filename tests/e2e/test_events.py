"""What each event does to which tokens."""

import re
from urllib.parse import unquote

import pytest

from kit import EVENT_TYPES, fresh, now
from kit.subjects import aliases, compound, email, opaque, phone

CLAIMS_CHANGE = EVENT_TYPES["token-claims-change"]
SOC = ("soc", "soc-secret")


@pytest.fixture(scope="module")
def rescind(module_deploy, idp, partner):
    overrides = {"credential-change": "record", "opt-out-effective": "end_sessions", "urn:example:locked": "disable"}
    return module_deploy(
        {
            "issuers": {"other": partner.as_issuer(claims={"tenant": "org", "device": []})},
            "transmitters": {
                "mdm": idp.as_transmitter(speaks_for=["corp"], reactions=overrides),
                "both": partner.as_transmitter(speaks_for=["corp", "other"], critical_subject_members=["org_unit"]),
            },
            "clients": {"soc": {"secret": SOC[1], "may": ["signal"], "speaks_for": ["corp"]}},
        }
    )


@pytest.fixture
def user():
    return fresh("user")


def ago(seconds):
    return now() - seconds


@pytest.mark.parametrize(
    ("subject", "claim"),
    [
        (lambda it: {"format": "did", "url": it}, "sub"),
        (lambda it: {"format": "uri", "uri": it}, "sub"),
        (lambda it: {"format": "account", "uri": it}, "sub"),
        (lambda it: {"format": "scim", "uri": f"/Users/{it}"}, "sub"),
        (lambda it: aliases({"format": "ip-addresses"}, opaque(fresh()), opaque(it)), "sub"),
        (lambda it: compound(device=it), "device_id"),
        (lambda it: compound(application=it), "azp"),
        (lambda it: compound(group=it), "groups"),
    ],
)
def test_each_subject_reaches_its_claim(rescind, idp, subject, claim):
    named = fresh()
    rescind.enforce(idp.event("sessions-revoked", subject(named)))
    claims = {"sub": fresh(), claim: ["staff", named] if claim == "groups" else named}
    assert rescind.verdict(idp.token(**claims)) == "subject_revoked"
    assert rescind.verdict(idp.token(fresh())) == "permit"


def test_a_phone_number_by_its_digits_and_a_number_by_its_text(rescind, idp):
    rescind.enforce(idp.event("session-revoked", phone("+1 (206) 555-0100")), idp.event("session-revoked", "4711"))
    assert rescind.verdict(idp.token(fresh(), phone_number="+12065550100")) == "subject_revoked"
    assert rescind.verdict(idp.token(4711)) == "subject_revoked"


def test_identifiers_are_exact_and_stay_text(rescind, idp, user):
    odd = f'{user} "Zoë"/{{漢}}\r\n%41' + "x" * 3000
    assert unquote(rescind.check(idp.token(odd)).headers["Rescind-Subject"]) == odd
    rescind.enforce(idp.event("account-disabled", odd))
    assert rescind.verdict(idp.token(odd)) == "account_disabled"
    assert [rescind.verdict(idp.token(near)) for near in (odd.upper(), odd[:-1], odd + " ")] == ["permit"] * 3


def test_without_a_user_a_token_must_match_every_mapped_member(rescind, idp):
    device, app = fresh(), fresh()
    rescind.enforce(idp.event("session-revoked", compound(device=device, application=app, tenant="unmapped")))
    assert rescind.verdict(idp.token(fresh(), device_id=device, client_id=app)) == "subject_revoked"
    assert rescind.verdict(idp.token(fresh(), device_id=device, client_id="another")) == "permit"
    assert rescind.verdict(idp.token(fresh(), device_id=device)) == "permit"


def test_an_account_event_takes_the_whole_user(rescind, idp, user):
    rescind.enforce(idp.event("account-disabled", compound(user=user, session="s", device="d")))
    assert rescind.verdict(idp.token(user, sid="another", device_id="another")) == "account_disabled"


def test_a_subject_affects_the_issuers_that_it_names(rescind, idp, partner):
    everywhere, only_corp = fresh(), fresh()
    events = [partner.event("session-revoked", subject) for subject in (everywhere, idp.user(only_corp))]
    rescind.enforce(*events, transmitter="both")
    assert {rescind.verdict(issuer.token(everywhere)) for issuer in (idp, partner)} == {"subject_revoked"}
    assert [rescind.verdict(issuer.token(only_corp)) for issuer in (idp, partner)] == ["subject_revoked", "permit"]


def test_an_unmapped_anchor_is_reported_and_never_widened(rescind, idp, partner):
    def reported():
        sample = r'^rescind_processor_unmatchable_total\{source="transmitters.idp"\} (\d+)$'
        return int(re.search(sample, rescind.admin.get("/metrics").text, re.MULTILINE)[1])

    # The processor has made its counters by the time that it has handled an event.
    rescind.enforce(idp.event("session-presented", fresh()))
    tenant, before = fresh(), reported()
    rescind.enforce(idp.event("session-revoked", compound(tenant=tenant)))
    rescind.enforce(partner.event("session-revoked", compound(device="d", tenant=tenant)), transmitter="both")
    assert rescind.verdict(partner.token(fresh(), org=tenant)) == "permit"
    assert reported() == before + 1


def test_a_critical_member_that_cannot_be_processed_discards_the_event(rescind, partner, user):
    rescind.enforce(partner.event("session-revoked", compound(user=user, org_unit="sales")), transmitter="both")
    assert rescind.verdict(partner.token(user)) == "permit"


def test_a_tie_keeps_a_hold_but_a_credential_change_wins_it(rescind, idp):
    disabled, robbed, at = fresh(), fresh(), ago(100)
    rescind.enforce(
        idp.event("account-enabled", disabled, at=at),
        idp.event("account-disabled", disabled, at=at),
        idp.event("credential-change", robbed, at=at, credential_type="ALL_FACTORS", change_type="revoke"),
        idp.event("credential-compromise", robbed, at=at, credential_type="password"),
    )
    assert [rescind.verdict(idp.token(user)) for user in (disabled, robbed)] == ["account_disabled", "permit"]


def test_any_source_lifts_a_reset_under_any_identifier_even_if_it_only_records(rescind, idp, user):
    address = f"{user}@example.com"
    rescind.enforce(idp.event("credential-compromise", email(address), at=ago(300)))
    assert rescind.verdict(idp.token(user, email=address)) == "credential_reset_required"
    rescind.enforce(idp.event("credential-change", user, credential_type="pin"), transmitter="mdm")
    assert rescind.verdict(idp.token(user, email=address)) == "permit"
    assert rescind.verdict(idp.token(fresh(), email=address, act={"sub": user})) == "credential_reset_required"


def test_a_recycled_identifier_is_free_of_its_own_sources_holds(rescind, idp, user):
    address = email(f"{user}@example.com")
    token = idp.token(fresh(), email=address["email"])
    rescind.enforce(idp.event("account-purged", address, at=ago(300)))
    rescind.enforce(idp.event("identifier-recycled", address, at=ago(200)), transmitter="mdm")
    assert rescind.verdict(token) == "account_purged"
    rescind.enforce(idp.event("identifier-recycled", address, at=ago(200)))
    assert rescind.verdict(token) == "permit"
    assert rescind.verdict(idp.token(fresh(), email=address["email"], iat=ago(400))) == "subject_revoked"


def test_reactions_override_by_name_and_by_uri(rescind, idp):
    one, another = fresh(), fresh()
    rescind.enforce(idp.event("opt-out-effective", one), idp.event("urn:example:locked", another), transmitter="mdm")
    assert [rescind.verdict(idp.token(user)) for user in (one, another)] == ["subject_revoked", "account_disabled"]


def test_scim_provisioning(rescind, idp, user):
    subject = {"format": "scim", "uri": "/Users/7", "externalId": user}
    for name, age, verdict in [
        ("deactivate", 300, "account_disabled"),
        ("activate", 200, "permit"),
        ("delete", 100, "account_purged"),
    ]:
        rescind.enforce(idp.event(f"urn:ietf:params:scim:event:prov:{name}", subject, claims={"toe": ago(age)}))
        assert rescind.verdict(idp.token(user)) == verdict


def test_entries_expire_by_event_time_and_holds_do_not(deploy, provider):
    rescind = deploy({"issuers": {"corp": {"max_token_lifetime": "2h", "max_session_lifetime": "1d"}}})
    rescind.enforce(
        provider.event("session-revoked", compound(session="old"), at=ago(27 * 3600)),
        provider.event("session-revoked", compound(session="recent"), at=ago(25 * 3600)),
        provider.event("account-disabled", "jane", at=ago(3 * 365 * 86400)),
    )
    assert [rescind.verdict(provider.token("omar", sid=sid)) for sid in ("old", "recent")] == [
        "permit",
        "session_revoked",
    ]
    assert rescind.verdict(provider.token("jane")) == "account_disabled"


def test_a_token_without_an_id_is_named_by_its_signed_part(rescind, idp, user):
    token = idp.token(user, jti=None)
    subject = {"format": "oauth_token", "token_type": "access_token", "token_identifier_alg": "plain", "token": token}
    rescind.enforce(idp.event("token-revoked", subject))
    signed = token.rpartition(".")[0]
    assert rescind.verdict(token) == "token_revoked"
    assert rescind.verdict(idp.token(user, jti=None, scope="another")) == "permit"
    stored = b"".join(file.read_bytes() for file in (rescind.folder / "data").iterdir())
    assert signed.encode() not in stored and b"redacted_set" in stored


def test_a_signal_names_any_subject(rescind, idp, user):
    signal = {"sub_id": compound(session=user), "signal_type": "identity_compromised", "source": "edr"}
    assert rescind.ingest.post("/v1/signals", json=signal, basic=SOC).status == 202
    rescind.sync()
    assert rescind.verdict(idp.token(fresh(), sid=user)) == "session_revoked"


@pytest.mark.parametrize(
    ("preset", "claims", "subject"),
    [
        ("okta", {"sub": "jane@example.com", "uid": "00u1"}, opaque("00u1")),
        ("authentik", {"sub": "hash", "email": "jane@example.com"}, compound(user=email("Jane@example.com"))),
        ("auth0", {"sub": "auth0|1", "org_id": "org_1"}, compound(tenant="org_1")),
        ("entra", {"sub": "pairwise", "oid": "o1"}, opaque("o1")),
        ("zeroid", {"sub": "spiffe://example.com/helper", "act": {"sub": "planner"}}, opaque("planner")),
    ],
)
def test_a_preset_maps_its_providers_claims(deploy, provider, preset, claims, subject):
    rescind = deploy({"issuers": {"corp": {"preset": preset}}, "transmitters": {"idp": {"preset": preset}}})
    rescind.enforce(provider.event("session-revoked", subject))
    assert rescind.verdict(provider.token(**claims)) == "subject_revoked"


def test_a_signal_revokes_a_token_without_storing_it(rescind, idp, user):
    token = idp.token(user)
    subject = {"format": "oauth_token", "token": token + "\n"}
    signal = {"sub_id": subject, "signal_type": "session_revoked", "source": "dlp", "payload": [f"Bearer {token}"]}
    assert rescind.ingest.post("/v1/signals", json=signal, basic=SOC).status == 202
    rescind.sync()
    assert rescind.verdict(token) == "token_revoked"
    assert not any(token.encode() in file.read_bytes() for file in (rescind.folder / "data").iterdir())


@pytest.mark.parametrize("member", ["device", "session"])
def test_a_low_risk_elsewhere_does_not_excuse_a_token_that_names_no_place(rescind, idp, user, member):
    def risk_after(place, level, age):
        rescind.enforce(
            idp.event(
                "risk-level-change", compound(user=user, **{member: user + place}), at=ago(age), current_level=level
            )
        )
        return rescind.check(idp.token(user)).headers["Rescind-Risk"]

    assert [risk_after("a", "HIGH", 300), risk_after("b", "LOW", 200), risk_after("a", "LOW", 100)] == [
        "high",
        "high",
        None,
    ]


def test_a_member_that_cannot_be_read_does_not_widen_a_subject(rescind, idp):
    app, group = fresh(), {"format": "scim", "uri": "/Groups/contractors"}
    rescind.enforce(idp.event("session-revoked", compound(application=app, group=group)))
    assert rescind.verdict(idp.token(fresh(), client_id=app, groups=["staff"])) == "permit"


def test_a_huge_event_is_enforced_and_blocks_nothing(deploy, provider):
    rescind = deploy({"transmitters": {"idp": {"reactions": {"token-claims-change": "update_claims"}}}})
    many = aliases(*(opaque(f"user-{number}") for number in range(500)))
    rescind.enforce(
        provider.event(
            "token-claims-change", many, claims={"events": {CLAIMS_CHANGE: {"claims": {"a": ["x" * 100] * 1000}}}}
        ),
        provider.event("credential-compromise", many, credential_type="x" * 100_000),
    )
    assert rescind.verdict(provider.token("user-499")) == "credential_reset_required"
