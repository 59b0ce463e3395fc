"""Route policy, challenges, introspection, and what the gate does when it cannot tell."""

import base64
import json
import re

import pytest

from kit import ROOT, Redis, decode_jwt, eventually, fresh, now, subjects
from kit.policy import CLIENTS, claims_change, policy_config


@pytest.fixture(scope="module")
def rescind(module_deploy, partner):
    return module_deploy(policy_config(partner))


@pytest.fixture
def user():
    return fresh("user")


def compliance(idp, user, device, status, ago):
    subject = subjects.compound(user=idp.user(user), device=device)
    return idp.event("device-compliance-change", subject, at=now() - ago, current_status=status)


def introspect(rescind, token, client=("api", "secret")):
    return rescind.gate.post("/oauth2/introspect", form={"token": token}, basic=client)


def test_the_longest_prefix_applies_under_every_reading(rescind, idp, user):
    token = idp.token(user)
    for path in ["/", "/admin/help", "/admin/help/x", "/administrators", "/x/admin", "/x?to=/admin"]:
        assert rescind.verdict(token, path) == "permit", path
    for path in [
        "/admin/",
        "/Admin/x",
        "//admin",
        "/x/%2e%2e/admin",
        "/admin;a=b",
        "/admin/help/..",
        "/admin/x/../help",
    ]:
        assert rescind.verdict(token, path) == "claims_required", path
        assert rescind.verdict(token, headers={"X-Forwarded-Uri": path}) == "claims_required", path


def test_headers_count_only_when_no_path_follows(rescind, idp, user):
    token = idp.token(user)
    assert rescind.check(token).status == 400
    assert rescind.verdict(token, "/admin", headers={"X-Forwarded-Uri": "/"}) == "claims_required"
    reply = rescind.gate.post("/v1/check/pay", bearer=token, headers={"X-Forwarded-Method": "GET"})
    assert reply.reason == "insufficient_assurance"


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/pay", 200),
        ("post", "/pay", 401),
        (None, "/pay", 401),
        ("", "/pay", 401),
        ("GET, POST", "/pay", 401),
        ("HEAD", "/export", 401),
    ],
)
def test_a_route_may_be_for_some_methods(rescind, idp, user, method, path, status):
    headers = {"X-Forwarded-Uri": path, "X-Forwarded-Method": method}
    assert rescind.check(idp.token(user), headers=headers).status == status


def test_every_required_value_is_needed(rescind, idp, user):
    claims = {"scope": "export write read", "realm": {"roles": ["auditor"]}}
    assert rescind.verdict(idp.token(user, **claims), "/reports") == "permit"
    for lack in [{"scope": "read"}, {"scope": "read exports"}, {"realm": {"roles": "auditor admin"}}, {"realm": None}]:
        reply = rescind.check(idp.token(user, **claims | lack), "/reports")
        assert (reply.status, reply.headers["WWW-Authenticate"]) == (403, 'Bearer error="insufficient_scope"')


def test_assurance_is_capped_until_the_next_login(rescind, idp, user):
    def verdict(**claims):
        return rescind.verdict(idp.token(user, **{"auth_time": now() - 600} | claims), "/export")

    assert {verdict(acr=level) for level in ("aal2", "nist-aal3")} == {"permit"}
    assert {verdict(acr=level) for level in ("aal1", "gold", None)} == {"insufficient_assurance"}
    rescind.enforce(idp.event("assurance-level-change", user, at=now() - 300, current_level="nist-aal1"))
    assert (verdict(acr="aal3"), verdict(acr="aal2", auth_time=now() - 60)) == ("insufficient_assurance", "permit")
    rescind.enforce(idp.event("assurance-level-change", user, at=now() - 200, current_level="nist-aal3"))
    assert (verdict(acr="aal2"), verdict(acr="aal1")) == ("permit", "insufficient_assurance")


def test_a_failed_device_is_refused_where_the_route_asks(rescind, idp, user):
    laptop, phone = fresh("device"), fresh("device")
    tokens = [idp.token(user, device_id=device) for device in (laptop, None, phone)]
    rescind.enforce(compliance(idp, user, laptop, "not-compliant", 300), compliance(idp, user, phone, "compliant", 200))
    assert [rescind.verdict(token, "/records") for token in tokens] == ["device_not_compliant"] * 2 + ["permit"]
    assert rescind.verdict(tokens[0], "/") == "permit"
    rescind.enforce(compliance(idp, user, laptop, "compliant", 100))
    assert {rescind.verdict(token, "/records") for token in tokens} == {"permit"}


def test_risk_is_shown_and_limited(rescind, idp, user):
    token = idp.token(user)
    for ago, level, header, status in [
        (300, "HIGH", "high", 403),
        (200, "MEDIUM", "medium", 200),
        (100, "LOW", None, 200),
    ]:
        rescind.enforce(idp.event("risk-level-change", user, at=now() - ago, current_level=level))
        assert (rescind.check(token, "/").headers["Rescind-Risk"], rescind.check(token, "/records").status) == (
            header,
            status,
        )


def test_the_first_reason_is_given(rescind, idp, user):
    assert rescind.verdict(idp.token(user, roles="admin"), "/vault") == "insufficient_assurance"
    token = idp.token(user)
    assert rescind.verdict(token, "/vault") == "claims_required"
    for event, reason in [
        (idp.event("risk-level-change", user, current_level="MEDIUM"), "risk_too_high"),
        (compliance(idp, user, fresh("device"), "not-compliant", 0), "device_not_compliant"),
        (idp.event("session-revoked", user), "subject_revoked"),
    ]:
        rescind.enforce(event)
        assert rescind.verdict(token, "/vault") == reason


def test_updated_claims_take_values_away_and_never_add(rescind, idp, user):
    claims = {"iat": now() - 600, "scope": "read export", "realm": {"roles": ["auditor", "clerk"]}}
    admin, viewer = (idp.token(user, roles=roles, **claims) for roles in (["admin", "viewer"], ["viewer"]))
    rescind.enforce(claims_change(idp, user, 300, roles=["viewer"], scope="read write", realm={"roles": ["clerk"]}))
    assert [rescind.verdict(admin, path) for path in ("/", "/admin", "/reports")] == ["permit"] + [
        "claims_required"
    ] * 2
    reduced = {"active": True, "roles": ["viewer"], "scope": "read", "realm": {"roles": ["clerk"]}}
    assert introspect(rescind, admin).json.items() >= reduced.items()
    assert rescind.verdict(idp.token(user, roles=["admin"]), "/admin") == "permit"

    rescind.enforce(claims_change(idp, user, 200, roles=["viewer", "admin"]))
    assert (rescind.verdict(admin, "/admin"), rescind.verdict(viewer, "/admin")) == ("permit", "claims_required")


def test_challenges(rescind, idp, user):
    def challenge(token, path="/"):
        return rescind.check(token, path).headers["WWW-Authenticate"]

    assert challenge(None) == 'Bearer realm="rescind"'
    assert (
        challenge(idp.token(user, exp=now() - 300))
        == 'Bearer error="invalid_token", error_description="it has expired"'
    )
    assert (
        challenge(idp.token(user), "/export")
        == 'Bearer error="insufficient_user_authentication", acr_values="aal2 aal3"'
    )
    rescind.enforce(idp.event("session-revoked", user, at=(at := now())))
    assert challenge(idp.token(user, iat=at)) == 'Bearer error="invalid_token", error_description="subject_revoked"'
    [claims] = re.findall(
        'error="insufficient_claims", claims="(.*)"$', challenge(idp.token(user, iat=at, xms_cc=["CP1"]))
    )
    assert json.loads(base64.b64decode(claims)) == {"access_token": {"nbf": {"essential": True, "value": str(at)}}}


def test_introspection(rescind, idp, partner, user):
    token = idp.token(user)
    assert introspect(rescind, token).json == decode_jwt(token)[1] | {"active": True}
    assert [introspect(rescind, token, client).status for client in [None, ("api", "x"), ("soc", "secret")]] == [
        401,
        401,
        403,
    ]
    assert introspect(rescind, "").status == 400
    rescind.enforce(idp.event("session-revoked", user))
    for inactive in [token, "rubbish", partner.token(user, uid=user), idp.event("session-revoked", "john")]:
        assert introspect(rescind, inactive).json == {"active": False}
    too_long = rescind.gate.post(
        "/oauth2/introspect", form={"token": "x" * (256 << 10)}, headers={"Connection": "close"}
    )
    assert too_long.status == 413


def test_the_openapi_document_is_served_and_its_routes_exist(rescind):
    document = rescind.admin.get("/openapi.json").json
    assert document == json.loads((ROOT / "docs/openapi.json").read_text())
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            [listener] = operation["tags"]
            if listener in ("gate", "admin"):
                assert getattr(rescind, listener).request(method.upper(), path).status not in (404, 405), path


@pytest.fixture
def fragile(deploy):
    """A gate whose cache and pipeline can be broken apart from it."""
    routes = [{"path": "/catalog", "fail_open": True}, {"path": "/catalog/prices"}, {"path": "/pay", "sensitive": True}]
    with Redis() as redis:
        rescind = deploy(
            {"gate": {"routes": routes, "max_staleness": "3s"}, "clients": CLIENTS}, blocklist=redis, start=False
        )
        pipeline = rescind.start("ingest", "processor", "projector")
        rescind.start("gate")
        yield rescind, redis, pipeline


def test_known_revocations_hold_while_the_blocklist_is_stale(fragile, provider):
    rescind, _, pipeline = fragile
    jane, john = provider.token("jane"), provider.token("john")
    rescind.enforce(provider.event("session-revoked", "john"))
    pipeline.freeze()
    eventually(lambda: rescind.verdict(jane, "/pay") == "blocklist_stale")
    assert (rescind.verdict(jane, "/"), rescind.verdict(john, "/pay")) == ("permit", "subject_revoked")
    pipeline.resume()
    eventually(lambda: rescind.verdict(jane, "/pay") == "permit")


def test_only_a_route_that_says_so_fails_open(fragile, provider):
    rescind, redis, _ = fragile
    token = provider.token("jane")
    assert rescind.check(token, "/catalog").headers["Rescind-Failed-Open"] is None
    # Frozen, it neither answers nor refuses: only the deadline ends the first check.
    redis.freeze()
    reply = rescind.check(token, "/")
    assert (reply.status, reply.reason, reply.headers["Retry-After"]) == (503, "blocklist_unavailable", "1")
    redis.kill()
    reply = rescind.check(token, "/catalog")
    assert (reply.status, reply.headers["Rescind-Failed-Open"]) == (200, "blocklist_unavailable")
    for path in ["/catalog/prices", "/catalog/../orders", "/orders/../catalog"] * 3:
        assert rescind.verdict(token, path) == "blocklist_unavailable"
    assert rescind.verdict(provider.token("jane", exp=1), "/catalog") == "invalid_token"
    assert introspect(rescind, token).status == 503
    assert re.search(
        r'rescind_gate_verdicts_total\{.*verdict="failed_open".*\} 1\n', rescind.admin.get("/metrics").text
    )

    redis.start()
    eventually(lambda: rescind.verdict(token, "/") == "permit")
