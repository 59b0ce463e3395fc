"""Webhooks and forwarded events as real APIs want them, and the health of both."""

import pytest

from kit import Key, WebServer, decode_jwt, eventually, fresh
from kit.health import Connector
from kit.operating import metric, stop
from kit.subjects import compound, email

SOC = {"clients": {"soc": {"secret": "soc-secret", "may": ["signal"]}}}
CLIENT = {"id": "rescind", "secret": "hunter2"}


def webhook(web, **settings):
    return {"kind": "webhook", "url": web.url + "/users/{user}"} | settings


def ssf(web, **settings):
    action = {"kind": "ssf", "iss": "https://rescind.example.com", "audience": "crm", "private_key": Key().pem}
    return action | {"url": web.url + "/events"} | settings


def connect(deploy, action, config=None):
    rescind = deploy(config, start=False)
    rescind.configure({"actions": {"app": action}})
    rescind.start()
    return rescind, Connector(rescind, "action", "app")


class Api:
    """An API that takes the tokens of its own token endpoint, which takes a secret only in the form."""

    def __init__(self, web):
        self.tokens, self.secret, self.calls = [], CLIENT["secret"], []
        self.login = {"client": CLIENT, "token_endpoint": web.route("POST", "/token", self._token)}
        self.login["token_parameters"] = {"scope": "sessions.revoke", "audience": "api"}
        web.route("POST", "*", self._call)

    def _token(self, request):
        login = {"grant_type": "client_credentials", "client_id": CLIENT["id"], "client_secret": self.secret}
        if request.form != login | self.login["token_parameters"]:
            return 401, {"error": "invalid_client", "error_description": request.body.decode()}
        self.tokens.append(fresh("token"))
        return {"access_token": self.tokens[-1], "expires_in": 3600}

    def _call(self, request):
        if request.headers["Authorization"].removeprefix("Bearer ") not in self.tokens:
            return 401
        self.calls.append(request)
        return 202


@pytest.mark.parametrize(("method", "length"), [("POST", "0"), ("PUT", "0"), ("DELETE", "0"), ("GET", None)])
def test_a_call_without_a_body_states_its_length(deploy, provider, web, method, length):
    web.route("*", "*", 204)
    rescind, _ = connect(deploy, webhook(web, method=method))
    rescind.enforce(provider.event("account-disabled", "jane"))
    assert eventually(lambda: web.requests)[0].headers["Content-Length"] == length


def test_an_api_that_fails_with_200_leaves_a_dead_letter(deploy, provider, web):
    answers = {"jane": {"ok": False, "error": "hunter2"}, "john": "OK", "unknown": 404, "joan": {"ok": True, "n": 2}}
    for user, answer in answers.items():
        web.route("POST", f"/users/{user}", answer)
    rescind, action = connect(deploy, webhook(web, expect_json={"ok": True}, accept=[404]))
    rescind.enforce(provider.event("account-disabled", "jane"))
    action.is_found_out("`ok` is not what expect_json says")
    rescind.enforce(*(provider.event("account-disabled", user) for user in ("john", "unknown", "joan")))
    eventually(lambda: web.requests_to("/users/joan"))
    assert "2 open dead letters" in action.becomes_healthy().findings()
    assert sorted(it["notice"]["ids"]["user"][0] for it in rescind.cli_json("dead-letters")) == ["jane", "john"]
    assert "hunter2" not in rescind.nodes[0].log + rescind.cli("dead-letters").stdout


@pytest.mark.parametrize("kind", [webhook, ssf])
def test_an_action_logs_in_as_an_oauth_client(deploy, provider, web, kind):
    api = Api(web)
    rescind, action = connect(deploy, kind(web, **api.login))
    rescind.enforce(provider.event("account-disabled", "jane"), provider.event("account-disabled", "john"))
    eventually(lambda: len(api.calls) == 2)
    assert len(api.tokens) == 1

    api.tokens.clear()
    rescind.enforce(provider.event("account-disabled", "joan"))
    eventually(lambda: len(api.calls) == 3)
    action.becomes_healthy()

    api.secret = "rotated"
    api.tokens.clear()
    rescind.enforce(provider.event("account-disabled", "jack"))
    action.is_found_out("invalid_client")
    assert "hunter2" not in rescind.nodes[0].log + action.findings()
    api.secret = CLIENT["secret"]
    eventually(lambda: len(api.calls) == 4)


def test_a_wrong_secret_shows_without_any_event(deploy, web):
    login = Api(web).login | {"client": CLIENT | {"secret": "wrong"}}
    _, action = connect(deploy, webhook(web, **login))
    action.is_found_out("check the action's client")


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        ("client", {"client": CLIENT}),
        ("client", {"client": {"id": "rescind"}, "token_endpoint": "https://idp.example.com/token"}),
        ("token_endpoint", {"token_endpoint": "https://idp.example.com/token"}),
        ("authorization", {"client": CLIENT, "token_endpoint": "https://idp.example.com/token", "authorization": "x"}),
        ("expect_json", {"expect_json": {}}),
        ("expect_json", {"expect_json": "ok"}),
    ],
)
def test_a_mistake_names_its_key(deploy, web, key, settings):
    rescind = deploy({"actions": {"app": webhook(web, **settings)}}, start=False)
    assert f"actions.app.{key}: " in rescind.cli("run", expect=2).stderr


@pytest.mark.parametrize(
    ("kind", "answer", "words"),
    [
        (webhook, (302, "", {"Location": "/login"}), "where it redirects"),
        (webhook, 503, "503"),
        (ssf, (400, {"err": "invalid_audience"}), "invalid_audience"),
        (ssf, 403, "check the action's authorization"),
    ],
)
def test_a_refused_delivery_shows_until_one_works(deploy, provider, web, kind, answer, words):
    web.route("POST", "*", answer)
    rescind, action = connect(deploy, kind(web))
    action.becomes_healthy()
    rescind.enforce(provider.event("account-disabled", "jane"))
    action.is_found_out(words)
    web.route("POST", "*", 202)
    rescind.enforce(provider.event("account-disabled", "john"))
    eventually(lambda: metric(rescind.nodes[0], "rescind_action_deliveries_total", 'result="delivered"'))
    action.becomes_healthy()
    stop(rescind)
    rescind.nodes[0].start()
    assert action.becomes_healthy().check()["summary"] == "healthy where it runs"


@pytest.mark.parametrize("kind", [webhook, ssf])
def test_an_expired_certificate_is_named(deploy, provider, authority, kind):
    with WebServer(tls=authority.issue(expired=True)) as web:
        rescind, action = connect(deploy, kind(web), {"trust": {"ca_file": str(authority.ca_file)}})
        assert "renew its certificate" in action.findings()
        rescind.enforce(provider.event("account-disabled", "jane"))
        action.is_found_out("renew its certificate")


def test_an_action_that_can_name_nobody_is_not_healthy(deploy, provider, web):
    web.route("POST", "*", 204)
    rescind, action = connect(deploy, webhook(web))
    rescind.enforce(*(provider.event("account-disabled", email(f"{number}@example.com")) for number in range(5)))
    action.is_found_out("skipped its last 5 events")


def test_a_webhook_that_only_ever_gets_an_accepted_404_is_not_healthy(deploy, provider, web):
    typo = webhook(web, events=["session_revoked"])
    rescind, action = connect(deploy, webhook(web, accept=[404]), {"actions": {"typo": typo}})
    rescind.enforce(*(provider.event("session-revoked", f"user-{number}") for number in range(20)))
    action.is_found_out("20 deliveries found no session")
    eventually(lambda: "its filters have excluded 20 events" in Connector(rescind, "action", "typo").findings())


def test_the_doctor_asks_the_processes_that_it_is_told_of(deploy, provider, web):
    rescind = deploy({"actions": {"app": webhook(web)}}, start=False)
    rescind.start("ingest", "processor", "gate")
    projector, action = rescind.start("projector"), Connector(rescind, "action", "app")
    rescind.enforce(provider.event("account-disabled", "jane"))
    eventually(lambda: action.health() == "unhealthy")
    assert action.check()["summary"].startswith("not seen running")
    by_name = projector.admin.url.replace("127.0.0.1", "localhost")
    assert "its last delivery failed" in action.findings("--process-url", by_name)
    assert "none of the processes" in action.findings("--process-url", rescind.admin.url)
    assert "no process answers" in rescind.cli("doctor", "--process-url", web.url).stdout


def test_a_forwarded_event_has_every_required_member(deploy, provider, web):
    web.route("POST", "/events", 202)
    reactions = {"session-presented": "require_reset", "session-established": "expire_tokens"}
    rescind, _ = connect(deploy, ssf(web), SOC | {"transmitters": {"idp": {"reactions": reactions}}})
    at, laptop = 1 + provider.test_began - 5, compound(device="laptop")
    for kind, subject, given, expected in [
        ("credential-change", "a", {}, {"credential_type": "unknown", "change_type": "update"}),
        ("credential-change", "a", {"credential_type": "pin", "change_type": "Revoke"}, {"change_type": "revoke"}),
        ("credential-compromise", "a", {"credential_type": ""}, {"credential_type": "ALL_FACTORS"}),
        ("session-presented", "a", {}, {"credential_type": "ALL_FACTORS"}),
        ("session-established", "a", {}, {"claims": {"rescind_outdated": [{"issued_by": at}]}}),
        ("assurance-level-change", "a", {"current_level": "nist-aal1"}, {"namespace": "NIST-AAL"}),
        ("risk-level-change", "a", {"current_level": "high"}, {"principal": "USER", "current_level": "HIGH"}),
        (
            "device-compliance-change",
            laptop,
            {"current_status": "NON_COMPLIANT"},
            {"previous_status": "compliant", "current_status": "not-compliant"},
        ),
        (
            "session-revoked",
            "a",
            {"reason_user": "Bye", "reason_admin": {}, "initiating_entity": "robot"},
            {
                "reason_user": {"en": "Bye"},
                "reason_admin": {"en": "session-revoked from idp"},
                "initiating_entity": None,
            },
        ),
    ]:
        web.requests.clear()
        rescind.enforce(provider.event(kind, subject, at=at, **given))
        [members] = decode_jwt(eventually(lambda: web.requests, kind)[0].body.decode())[1]["events"].values()
        assert {name: members.get(name) for name in expected} == expected
