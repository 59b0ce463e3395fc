"""An event reaches whom it names, no fewer and no more, and its sender hears when that is nobody."""

import pytest

from kit import EVENT_AUDIENCE, fresh, now, subjects

SOC = ("soc", "a-security-tools-secret")
VENDOR_RISK = "https://vendor.example.com/event-type/user-risk-change"
STRICT_RISK = "https://vendor.example.com/event-type/device-risk-change"
LOGOUT = {"http://schemas.openid.net/event/backchannel-logout": {}}
ROUTES = [
    {"path": "/device", "compliant_device": True},
    {"path": "/risk", "max_risk": "low"},
    {"path": "/aal2", "min_assurance": "aal2"},
]


@pytest.fixture(scope="module")
def rescind(module_deploy, idp):
    strict = dict.fromkeys(["device-compliance-change", "risk-level-change", "assurance-level-change"], "end_sessions")
    tuned = strict | {"token-claims-change": "update_claims", VENDOR_RISK: "watch", STRICT_RISK: "end_sessions"}
    transmitters = {
        "tuned": idp.as_transmitter(reactions=tuned),
        "mdm": idp.as_transmitter(ignore_members=["device"]),
        "keycloak": idp.as_transmitter(preset="keycloak"),
        "authentik": idp.as_transmitter(preset="authentik"),
    }
    return module_deploy(
        {
            "issuers": {"corp": {"claims": {"tenant": "org", "phone": []}}},
            "transmitters": transmitters,
            "clients": {"soc": {"secret": SOC[1], "may": ["signal", "introspect"]}},
            "gate": {"routes": ROUTES},
        }
    )


@pytest.fixture
def user():
    return fresh("user")


def cause(rescind, event, transmitter="idp"):
    rescind.enforce(event, transmitter=transmitter)
    return rescind.cli_json("audit", "--transmitter", transmitter)[-1]["cause"]


def test_a_member_that_cannot_be_used_widens_no_further_than_to_one_user(rescind, idp, user):
    tenant, unreadable = fresh("tenant"), {"format": "ip-addresses", "ip-addresses": ["192.0.2.1"]}
    for transmitter, member in [
        ("idp", {"org_unit": "sales"}),
        ("idp", {"user": unreadable}),
        ("mdm", {"device": "d"}),
    ]:
        event = idp.event("account-disabled", subjects.compound(tenant=tenant, **member))
        assert cause(rescind, event, transmitter) == "unmatchable"
    assert rescind.verdict(idp.token(user, org=tenant), "/") == "permit"
    rescind.enforce(idp.event("session-revoked", subjects.compound(user=idp.user(user), tenant=tenant, org_unit="x")))
    assert [rescind.verdict(idp.token(sub, org=tenant), "/") for sub in (user, "other")] == [
        "subject_revoked",
        "permit",
    ]


def test_only_a_scim_user_is_a_user(rescind, idp, user):
    for resource, verdict in [("Devices", "permit"), ("Groups", "permit"), ("Users", "account_purged")]:
        subject = {"format": "scim", "uri": f"/{resource}/{user}"}
        rescind.enforce(idp.event("urn:ietf:params:scim:event:prov:delete", subject))
        assert rescind.verdict(idp.token(user), "/") == verdict


@pytest.mark.parametrize("as_member", [False, True])
def test_an_address_in_a_devices_place_names_its_user(rescind, idp, user, as_member):
    address = subjects.email(f"{user}@example.com")
    subject = subjects.compound(device=address) if as_member else address
    rescind.enforce(idp.event("device-compliance-change", subject, current_status="not-compliant"))
    assert rescind.verdict(idp.token(user, email=address["email"]), "/device") == "device_not_compliant"


def test_a_senders_own_devices_count_for_their_user_and_do_not_restore_each_other(rescind, idp, user):
    token = idp.token(user, device_id="as-tokens-call-it")
    for age, device, status, verdict in [
        (3, "laptop", "not-compliant", "device_not_compliant"),
        (2, "phone", "compliant", "device_not_compliant"),
        (1, "laptop", "compliant", "permit"),
    ]:
        subject = subjects.compound(user=idp.user(user), device=device)
        event = idp.event("device-compliance-change", subject, at=idp.test_began - age, current_status=status)
        rescind.enforce(event, transmitter="mdm")
        assert rescind.verdict(token, "/device") == verdict


@pytest.mark.parametrize(
    ("event", "bad", "good", "path", "refusal"),
    [
        ("device-compliance-change", "not-compliant", "compliant", "/device", "device_not_compliant"),
        (STRICT_RISK, "high", "low", "/risk", "risk_too_high"),
        ("risk-level-change", "HIGH", "LOW", "/risk", "risk_too_high"),
    ],
)
def test_a_configured_reaction_fires_on_bad_news_alone_and_the_level_is_kept(
    rescind, idp, user, event, bad, good, path, refusal
):
    def announce(level, age):
        members = {"current_status": level, "current_level": level}
        subject = subjects.compound(user=idp.user(user))
        rescind.enforce(idp.event(event, subject, at=idp.test_began - age, **members), transmitter="tuned")

    earlier, between = idp.token(user, iat=idp.test_began - 30), idp.token(user)
    announce(bad, 20)
    assert [rescind.verdict(earlier, "/"), rescind.verdict(between, path)] == ["subject_revoked", refusal]
    announce(good, 0)
    assert rescind.verdict(between, path) == "permit"


@pytest.mark.parametrize(
    ("transmitter", "members", "verdict"),
    [
        ("tuned", {"current_level": "aal3", "previous_level": "aal2"}, "permit"),
        ("tuned", {"current_level": "aal1", "previous_level": "aal2"}, "subject_revoked"),
        ("tuned", {"current_level": "aal2", "previous_level": "aal0"}, "permit"),
        ("tuned", {"namespace": "NIST-AAL", "change_direction": "increase"}, "permit"),
        ("idp", {"current_level": "ial2"}, "permit"),
        ("idp", {"current_level": "ial1", "change_direction": "decrease"}, "insufficient_assurance"),
    ],
)
def test_only_a_fall_in_assurance_takes_anything_away(rescind, idp, user, transmitter, members, verdict):
    rescind.enforce(idp.event("assurance-level-change", user, **members), transmitter=transmitter)
    assert rescind.verdict(idp.token(user, acr="aal2"), "/aal2") == verdict


def test_a_vendors_event_sets_the_risk_that_it_names(rescind, idp, user):
    for age, level, verdict in [(2, "high", "risk_too_high"), (1, "low", "permit")]:
        rescind.enforce(idp.event(VENDOR_RISK, user, at=idp.test_began - age, current_level=level), transmitter="tuned")
        assert rescind.verdict(idp.token(user), "/risk") == verdict


@pytest.mark.parametrize("signal_type", ["tool_abuse_detected", "identity_compromised"])
def test_a_critical_signal_also_sets_the_risk(rescind, idp, user, signal_type):
    signal = {"identity_id": user, "signal_type": signal_type, "severity": "critical", "source": "edr"}
    assert rescind.ingest.post("/v1/signals", json=signal, basic=SOC).status == 202
    rescind.sync()
    assert rescind.verdict(idp.token(user, iat=now() + 30), "/risk") == "risk_too_high"


def test_a_change_of_roles_that_are_objects_outdates_the_token(rescind, idp, user):
    roles = [{"value": "admin"}, {"value": "user"}]
    changed = {
        "https://schemas.openid.net/secevent/caep/event-type/token-claims-change": {"claims": {"roles": roles[1:]}}
    }
    event = idp.event("token-claims-change", user, claims={"events": changed})
    rescind.enforce(event, transmitter="tuned")
    assert rescind.verdict(idp.token(user, roles=roles), "/") == "token_outdated"


def test_authentiks_attempt_at_a_code_neither_outdates_tokens_nor_lifts_a_hold(rescind, idp, user):
    def change(credential):
        event = idp.event("credential-change", user, credential_type=credential, change_type="update")
        rescind.enforce(event, transmitter="authentik")

    change("pin")
    assert rescind.verdict(idp.token(user), "/") == "permit"
    rescind.enforce(idp.event("credential-compromise", user, at=idp.test_began - 5))
    change("pin")
    assert rescind.verdict(idp.token(user, iat=now() + 30), "/") == "credential_reset_required"
    change("password")
    assert rescind.verdict(idp.token(user, iat=now() + 30), "/") == "permit"


def log_out(rescind, idp, transmitter, events=LOGOUT, **claims):
    token = idp.sign({"aud": EVENT_AUDIENCE, "events": events} | claims, typ="logout+jwt")
    reply = rescind.ingest.post(f"/v1/logout/{transmitter}", form={"logout_token": token})
    rescind.sync()
    return reply.status


@pytest.mark.parametrize(
    ("transmitter", "events", "afterwards"),
    [
        ("keycloak", LOGOUT, "permit"),
        ("keycloak", LOGOUT | {"revoke_offline_access": True}, "session_revoked"),
        ("idp", LOGOUT, "session_revoked"),
    ],
)
def test_only_keycloak_goes_on_with_a_session_after_its_logout(rescind, idp, user, transmitter, events, afterwards):
    login = {"sid": fresh("sid"), "auth_time": now() - 600}
    assert log_out(rescind, idp, transmitter, events, sub=user, sid=login["sid"]) == 200
    assert rescind.verdict(idp.token(user, **login), "/") == "session_revoked"
    assert rescind.verdict(idp.token(user, **login, iat=now() + 30), "/") == afterwards


def test_a_logout_that_no_token_could_match_is_no_success(deploy, provider):
    rescind = deploy({"issuers": {"corp": {"claims": {"session": []}}}})
    assert [log_out(rescind, provider, "idp", sid="s"), log_out(rescind, provider, "idp", sid="s", sub="j")] == [
        400,
        200,
    ]


def test_a_global_revocation_that_no_token_could_match_is_no_success(rescind, idp, user):
    foreign = {"format": "iss_sub", "iss": "https://elsewhere.example.com", "sub": user}
    for subject, status in [
        (subjects.phone("+14155550100"), 422),
        (foreign, 422),
        (subjects.email("jane"), 422),
        (idp.user(user), 204),
    ]:
        bearer = idp.sign({"aud": EVENT_AUDIENCE, "exp": now() + 60}, typ="global-token-revocation+jwt")
        reply = rescind.ingest.post("/v1/global-token-revocation/idp", json={"sub_id": subject}, bearer=bearer)
        assert reply.status == status


def test_a_client_is_told_when_only_a_real_login_will_do(rescind, idp, user):
    other = fresh("user")
    rescind.enforce(idp.event("session-revoked", user), idp.event("identifier-changed", other))
    refreshed = rescind.check(idp.token(user, iat=now() + 30, auth_time=now() - 600), "/")
    assert refreshed.headers["Rescind-Prompt"] == "login"
    assert refreshed.headers["WWW-Authenticate"] == 'Bearer error="invalid_token", error_description="subject_revoked"'
    outdated = rescind.check(idp.token(other), "/")
    assert outdated.reason == "token_outdated" and "Rescind-Prompt" not in outdated.headers
