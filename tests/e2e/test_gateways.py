"""The files under examples/, run by real nginx and real Envoy with nothing changed but the ports."""

import contextlib
import re
import socket
from urllib.parse import unquote, urlsplit

import pytest

from kit import ROOT, Client, Process, Redis, WebServer, eventually, free_port, fresh, installed
from kit.opaque import OpaqueTokens

EXAMPLES = ["nginx/nginx.conf", "envoy/grpc.yaml", "envoy/http.yaml"]
ROUTES = [
    {"path": "/admin", "require_claims": {"roles": "admin"}},
    {"path": "/pay", "methods": ["POST"], "min_assurance": "aal2"},
    {"path": "/catalog", "fail_open": True},
]
FORGED = {f"Rescind-{name}": "forged" for name in ("Subject", "Issuer", "Risk", "Failed-Open", "Reason")}


@contextlib.contextmanager
def running(example, folder, gate, upstream):
    port = free_port()
    ports = {"8000": port, "8081": urlsplit(gate).port, "9000": urlsplit(upstream).port}
    file = folder / example.replace("/", "-")
    text = (ROOT / "examples" / example).read_text()
    file.write_text(re.sub(r"\b(8000|8081|9000)\b", lambda found: str(ports[found[0]]), text))
    if example.startswith("nginx"):
        argv = [installed("nginx")["NGINX"], "-p", folder, "-c", file, "-g", "daemon off; master_process off;"]
    else:
        argv = [installed("envoy")["ENVOY"], "-c", file, "--concurrency", 1, "--disable-hot-restart", "-l", "warn"]
    with (
        Client(f"http://127.0.0.1:{port}") as client,
        Process(argv, file.with_suffix(".log"), ready=lambda: client.get("/").status == 401),
    ):
        yield client


@pytest.fixture(scope="module")
def opaque(module_provider):
    return OpaqueTokens(module_provider)


@pytest.fixture(scope="module")
def rescind(module_deploy, opaque):
    return module_deploy({"gate": {"routes": ROUTES}, "issuers": {"corp": opaque.as_issuer()}})


@pytest.fixture(scope="module")
def upstream():
    def echo(request):
        return {"path": request.path, "length": len(request.body), "headers": request.headers.items()}

    with WebServer() as server:
        server.route("*", "*", echo)
        yield server


@pytest.fixture(scope="module", params=EXAMPLES)
def example(request):
    return request.param


@pytest.fixture(scope="module")
def gateway(example, rescind, upstream, tmp_path_factory):
    with running(example, tmp_path_factory.mktemp("gateway"), rescind.gate.url, upstream.url) as client:
        yield client


def seen(reply, start="rescind"):
    """The headers that reached the upstream and whose names start so, repeats included."""
    assert reply.status == 200, reply
    return sorted((name.lower(), value) for name, value in reply.json["headers"] if name.lower().startswith(start))


def test_a_request_passes_until_its_user_is_revoked(gateway, rescind, idp, upstream):
    user, path = fresh("user"), f"/orders/{fresh('order')}"
    token = idp.token(user)
    reply = gateway.get(path, bearer=token)
    assert seen(reply) == [("rescind-issuer", "corp"), ("rescind-subject", user)]
    assert seen(reply, "authorization") == [("authorization", f"Bearer {token}")]
    assert seen(reply, "cache-control") == []

    rescind.enforce(idp.event("session-revoked", user))
    reply = gateway.get(path, bearer=token)
    assert (reply.status, reply.reason, reply.headers["Rescind-Prompt"]) == (401, "subject_revoked", "login")
    assert reply.headers.get_all("WWW-Authenticate") == [rescind.check(token, path).headers["WWW-Authenticate"]]
    assert len(upstream.requests_to(path)) == 1


@pytest.mark.parametrize(
    ("method", "path", "status", "reason", "challenge"),
    [
        ("GET", "/admin", 403, "claims_required", 'Bearer error="insufficient_scope"'),
        (
            "POST",
            "/pay",
            401,
            "insufficient_assurance",
            'Bearer error="insufficient_user_authentication", acr_values="aal2 aal3"',
        ),
    ],
)
def test_a_refusal_reaches_the_client_as_it_is(gateway, idp, method, path, status, reason, challenge):
    reply = gateway.request(method, path, bearer=idp.token(fresh("user")))
    assert (reply.status, reply.reason, reply.headers.get_all("WWW-Authenticate")) == (status, reason, [challenge])


def test_a_body_goes_to_the_upstream_alone(gateway, idp):
    reply = gateway.post("/pay", b"x" * 4000, bearer=idp.token(fresh("user"), acr="aal2"))
    assert reply.json["length"] == 4000


def test_a_client_cannot_choose_its_route(gateway, idp):
    token = idp.token(fresh("user"))
    lies = {"X-Forwarded-Uri": "/catalog", "X-Forwarded-Method": "GET"}
    assert gateway.post("/pay", bearer=token, headers=lies).reason == "insufficient_assurance"
    for path in ["/admin", "//admin", "/x/../admin", "/admin/../x", "/%61dmin", "/ADMIN;v=1", "/admin?to=/catalog"]:
        assert gateway.get(path, bearer=token, headers=lies).reason == "claims_required", path
    assert gateway.get("/pay", bearer=token, headers={"X-Forwarded-Uri": "/admin"}).status == 200


def test_a_client_cannot_choose_its_identity(gateway, example, rescind, idp):
    user = fresh("user")
    forged = FORGED | {"Rescind_Subject": "forged"} | ({"Rescind-Other": "forged"} if "envoy" in example else {})
    assert seen(gateway.get("/", bearer=idp.token(None), headers=forged)) == [("rescind-issuer", "corp")]

    rescind.enforce(idp.event("risk-level-change", user, current_level="HIGH"))
    expected = [("rescind-issuer", "corp"), ("rescind-risk", "high"), ("rescind-subject", user)]
    assert seen(gateway.get("/", bearer=idp.token(user), headers=forged)) == expected
    assert gateway.get("/", headers=forged).reason == "missing_token"


def test_a_second_authorization_header_is_refused(gateway, idp):
    bearers = "".join(f"Authorization: Bearer {idp.token(fresh('user'))}\r\n" for _ in range(2))
    with socket.create_connection(("127.0.0.1", urlsplit(gateway.url).port), timeout=45) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nHost: api\r\n{bearers}\r\n".encode())
        assert connection.makefile().readline().split()[1] in ("400", "401")


def test_a_subject_stays_text(gateway, rescind, idp):
    user = fresh("user") + ' "q"/../{x}$uri%41,é\r\nRescind-Risk: low\r\n\r\n '
    token = idp.token(user)
    [_, (name, value)] = seen(gateway.get("/", bearer=token))
    assert (name, unquote(value)) == ("rescind-subject", user)

    rescind.enforce(idp.event("session-revoked", user))
    assert gateway.get("/", bearer=token).reason == "subject_revoked"


def test_the_upstream_gets_the_phantom_of_an_opaque_token(gateway, rescind, idp, opaque):
    user = fresh("user")
    token, jwt = opaque.issue_phantom(user, padding="x" * 12_000)
    assert seen(gateway.get("/", bearer=token), "authorization") == [("authorization", f"Bearer {jwt}")]

    rescind.enforce(idp.event("session-revoked", user))
    reply = gateway.get("/", bearer=token)
    assert (reply.reason, reply.headers["Authorization"]) == ("subject_revoked", None)


def test_a_gate_that_cannot_tell_is_a_503(example, deploy, provider, upstream, tmp_path):
    token = provider.token("jane")
    with Redis() as redis:
        rescind = deploy({"gate": {"routes": ROUTES}}, blocklist=redis)
        with running(example, tmp_path, rescind.gate.url, upstream.url) as gateway:
            eventually(lambda: gateway.get("/", bearer=token).status == 200)
            redis.kill()
            reply = gateway.get("/", bearer=token)
            assert reply.status == 503
            # Over HTTP, Envoy takes a 503 for a failure, and answers with its own.
            if example != "envoy/http.yaml":
                assert (reply.reason, reply.headers["Retry-After"]) == ("blocklist_unavailable", "1")
            assert ("rescind-failed-open", "blocklist_unavailable") in seen(gateway.get("/catalog", bearer=token))

            rescind.node("gate").kill()
            assert gateway.get("/catalog", bearer=token).status == 503
