"""AuthZEN evaluation, of tokens and of bare claims."""

import json

import pytest

from kit import Redis, fresh, now, subjects
from kit.policy import CLIENTS, claims_change, policy_config

DAY = 86_400


@pytest.fixture(scope="module")
def rescind(module_deploy, partner):
    return module_deploy(policy_config(partner))


def bearer(token):
    return {"type": "access_token", "id": token}


def session(user, **claims):
    return {"type": "user", "id": user, "properties": {"auth_time": now() - 600} | claims}


def route(path):
    return {"type": "route", "id": path}


def question(subject, action="GET", path="/orders"):
    return {"subject": subject, "action": {"name": action}, "resource": route(path)}


def post(rescind, body, endpoint="evaluation", client="api", **options):
    return rescind.gate.post(f"/access/v1/{endpoint}", json=body, basic=(client, "secret"), **options)


def verdict(rescind, *arguments, client="api"):
    reply = post(rescind, question(*arguments), client=client)
    assert reply.status == 200, reply
    return "permit" if reply.json["decision"] else reply.json["context"]["reason"]


def test_a_token_gets_the_verdict_of_a_check(rescind, idp):
    user = fresh("user")
    token = idp.token(user)
    assert post(rescind, question(bearer(token)) | {"context": {"a": 1}, "unknown": 1}).json == {"decision": True}
    assert verdict(rescind, bearer(token), "GET", "/x/../admin") == "claims_required"
    assert verdict(rescind, bearer("rubbish")) == "invalid_token"

    rescind.enforce(idp.event("session-revoked", user))
    challenge = rescind.check(token, "/orders").headers["WWW-Authenticate"]
    context = {"reason": "subject_revoked", "status": 401, "www_authenticate": challenge, "prompt": "login"}
    assert post(rescind, question(bearer(token))).json == {"decision": False, "context": context}


def test_an_action_that_is_no_method_may_be_any(rescind, idp):
    token = bearer(idp.token(fresh("user")))
    verdicts = [verdict(rescind, token, action, "/pay") for action in ("GET", "post", "can_pay")]
    assert verdicts == ["permit", "insufficient_assurance", "insufficient_assurance"]
    assert post(rescind, question(token) | {"resource": {"type": "document", "id": "/admin"}}).json["decision"]


def test_a_permit_tells_of_risk_and_of_claims_that_are_gone(rescind, idp):
    user = fresh("user")
    rescind.enforce(
        claims_change(idp, user, 0, roles=["viewer"]),
        idp.event("risk-level-change", user, current_level="HIGH"),
    )
    context = post(rescind, question(session(user, roles=["viewer", "admin"]))).json["context"]
    assert context == {"risk": "high", "reduced_claims": {"roles": ["viewer"]}}


def test_a_cookie_session_ends_by_any_of_its_identifiers(rescind, idp):
    user, sid, email = fresh("user") + '"/{}\n', fresh("sid"), f"{fresh('jane')}@example.com"
    assert verdict(rescind, session(user, sid=sid, email=email)) == "permit"
    rescind.enforce(
        idp.event("session-revoked", user, at=now() - 300),
        idp.event("session-revoked", subjects.compound(session=sid)),
        idp.event("account-disabled", subjects.email(email)),
    )
    assert verdict(rescind, session(user)) == "subject_revoked"
    assert verdict(rescind, session(user, auth_time=now())) == "permit"
    assert verdict(rescind, session(fresh("user"), sid=sid)) == "session_revoked"
    assert verdict(rescind, session(fresh("user"), email=email)) == "account_disabled"


def test_only_the_login_time_counts_for_a_refresh(rescind, idp):
    user = fresh("user")
    rescind.enforce(
        idp.event("credential-change", user, at=now() - 300, credential_type="password", change_type="update")
    )
    assert verdict(rescind, session(user)) == "token_outdated"
    assert verdict(rescind, session(user, iat=now())) == "permit"
    assert verdict(rescind, session(user, iat=now() - 600), "refresh") == "permit"

    rescind.enforce(idp.event("session-revoked", user, at=now() - 300))
    assert verdict(rescind, session(user, iat=now()), "refresh") == "subject_revoked"
    assert verdict(rescind, session(user, auth_time=now()), "refresh") == "permit"


@pytest.mark.parametrize(
    ("ages", "action", "expected"),
    [
        ({"auth_time": 29 * DAY, "iat": 0}, "GET", "permit"),
        ({"auth_time": 29 * DAY}, "refresh", "permit"),
        ({"auth_time": 2 * DAY}, "GET", "invalid_token"),
        ({"auth_time": 31 * DAY, "iat": 0}, "GET", "invalid_token"),
        ({"auth_time": 31 * DAY}, "refresh", "invalid_token"),
        ({"auth_time": -DAY}, "refresh", "invalid_token"),
        ({"exp": 300}, "GET", "invalid_token"),
    ],
)
def test_claims_cannot_outlast_a_revocation(rescind, ages, action, expected):
    claims = {name: now() - age for name, age in ages.items()}
    assert verdict(rescind, session(fresh("user"), **claims), action) == expected


def test_a_caller_learns_only_of_the_issuers_that_it_speaks_for(rescind, partner):
    user = fresh("user")
    rescind.enforce(partner.event("account-disabled", user), transmitter="partner")
    for subject in [bearer(partner.token("other", uid=user)), session(user, iss=partner.iss)]:
        assert verdict(rescind, subject) == "invalid_token"
        assert verdict(rescind, subject, client="both") == "account_disabled"
    assert verdict(rescind, session(user)) == "permit"
    assert verdict(rescind, session(user), client="both") == "invalid_token"


@pytest.mark.parametrize("endpoint", ["evaluation", "evaluations"])
def test_every_answer_has_the_request_id(rescind, endpoint):
    good = question(session(fresh("user")))
    for status, client, body in [
        (200, "api", good),
        (400, "api", {}),
        (401, "nobody", good),
        (403, "soc", good),
        (413, "api", good | {"padding": "x" * (256 << 10)}),
    ]:
        reply = post(rescind, body, endpoint, client, headers={"X-Request-ID": "r-1", "Connection": "close"})
        assert (reply.status, reply.headers["X-Request-ID"]) == (status, "r-1")


@pytest.mark.parametrize(
    "change",
    [
        {"subject": None},
        {"action": None},
        {"resource": None},
        {"action": {}},
        {"resource": {"type": "route"}},
        {"subject": "hunter2"},
        {"subject": {"type": "session", "id": "hunter2", "properties": {"auth_time": 1}}},
        {"subject": {"type": "user", "id": "jane"}},
        {"subject": session("")},
        {"subject": session("jane", auth_time="soon")},
        {"subject": session("jane", padding="x" * 33_000)},
        {"subject": session("jane", auth_time=None, iat=1), "action": {"name": "refresh"}},
        {"subject": bearer("hunter2"), "action": {"name": "refresh"}},
    ],
)
def test_a_malformed_question_is_a_400(rescind, change):
    body = question(session("jane")) | change
    batch = {"evaluations": [question(session("jane")), body]}
    for reply in [post(rescind, body), post(rescind, body, "evaluations"), post(rescind, batch, "evaluations")]:
        assert (reply.status, reply.json["error"]) == (400, "invalid_request")
        assert "hunter2" not in reply.text


def test_a_body_that_is_no_question_is_a_400(rescind):
    deep = json.dumps(question(session("jane", deep="?"))).replace('"?"', "[" * 5000 + "]" * 5000)
    for body in ["", "[]", "{", b"\xff", deep]:
        assert rescind.gate.post("/access/v1/evaluation", body, basic=("api", "secret")).status == 400


@pytest.mark.parametrize(
    ("semantic", "paths", "expected"),
    [
        (None, ["/a", "/admin", "/b"], [True, False, True]),
        ("execute_all", ["/admin", "/a"] * 50, [False, True] * 50),
        ("deny_on_first_deny", ["/a", "/admin", "/b"], [True, False]),
        ("deny_on_first_deny", ["/a", "/b"], [True, True]),
        ("permit_on_first_permit", ["/admin", "/a", "/b"], [False, True]),
    ],
)
def test_a_batch_keeps_its_order_and_stops_as_asked(rescind, idp, semantic, paths, expected):
    batch = question(bearer(idp.token(fresh("user")))) | {
        "options": {"evaluations_semantic": semantic},
        "evaluations": [{"resource": route(path)} for path in paths],
    }
    assert [it["decision"] for it in post(rescind, batch, "evaluations").json["evaluations"]] == expected


def test_a_batchs_defaults_and_limits(rescind):
    defaults = question(session(fresh("user")), "GET", "/admin")
    batch = defaults | {"evaluations": [{}, {"subject": session(fresh("user"), roles="admin")}]}
    assert [it["decision"] for it in post(rescind, batch, "evaluations").json["evaluations"]] == [False, True]
    assert post(rescind, defaults | {"evaluations": []}, "evaluations").json["decision"] is False
    assert post(rescind, defaults | {"evaluations": [{}] * 101}, "evaluations").status == 400
    assert post(rescind, batch | {"options": {"evaluations_semantic": "any"}}, "evaluations").status == 400


def test_the_metadata_names_the_endpoints(rescind):
    assert rescind.gate.get("/.well-known/authzen-configuration").json == {
        "policy_decision_point": rescind.gate.url,
        "access_evaluation_endpoint": f"{rescind.gate.url}/access/v1/evaluation",
        "access_evaluations_endpoint": f"{rescind.gate.url}/access/v1/evaluations",
    }


def test_not_knowing_is_not_a_no(deploy):
    with Redis() as redis:
        config = {"clients": CLIENTS, "gate": {"public_url": "https://pdp.example.com/"}}
        rescind = deploy(config, blocklist=redis)
    body = question(session("jane"), "refresh")
    reply = post(rescind, body)
    assert (reply.status, reply.reason) == (503, "blocklist_unavailable")
    [only] = post(rescind, {"evaluations": [body]}, "evaluations").json["evaluations"]
    assert (only["decision"], only["context"]["error"]["status"]) == (False, 503)
    metadata = rescind.gate.get("/.well-known/authzen-configuration").json
    assert metadata["policy_decision_point"] == "https://pdp.example.com"
