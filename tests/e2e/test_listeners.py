"""TLS, client certificates, limits and draining."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from kit import Authority, Client, Provider, eventually


def connect(address):
    host, port = address.split(":")
    return socket.create_connection((host, int(port)), timeout=60)


def tls(authority, **more):
    certificate = authority.issue()
    files = {"certificate_file": certificate.cert_file, "key_file": certificate.key_file}
    return {"tls": files | {"client_ca_file": authority.ca_file} | more}


def test_certificates_name_transmitters_and_clients(deploy, provider, authority):
    rescind = deploy(
        {
            "ingest": tls(authority),
            "transmitters": {"idp": {"certificate_name": "idp.example.com"}},
            "clients": {"app": {"certificate_name": "app.example.com", "may": ["revoke"]}},
        }
    )

    def as_(name):
        certificate = name and authority.issue(hosts=[name])
        return Client(f"https://{rescind.addresses['ingest']}", tls=authority.client_context(certificate))

    event, token = provider.event("session-revoked", "jane"), provider.token("omar", client_id="app")
    names = (None, "app.example.com", "idp.example.com")
    assert [as_(name).post("/v1/events/idp", event).status for name in names] == [400, 400, 202]
    revocation = {"token": token, "client_id": "app"}
    assert [as_(name).post("/oauth2/revoke", form=revocation).status for name in names] == [401, 200, 401]
    rescind.sync()
    assert [rescind.verdict(it) for it in (provider.token("jane"), token)] == ["subject_revoked", "token_revoked"]


def test_a_listener_can_demand_a_certificate_of_its_own_authority(deploy, provider, authority, tmp_path):
    rescind = deploy({"gate": tls(authority, require_client_certificate=True)})

    def check(certificate):
        gate = Client(f"https://{rescind.addresses['gate']}", tls=authority.client_context(certificate))
        return gate.get("/v1/check", bearer=provider.token("jane")).status

    assert check(authority.issue()) == 200
    for wrong in (None, Authority(tmp_path).issue(), authority.issue(expired=True)):
        with pytest.raises(OSError):
            check(wrong)


def test_keys_come_only_from_a_trusted_server(deploy, authority):
    with Provider(tls=authority.issue()) as provider:
        token = provider.token("jane")
        assert deploy(provider=provider).verdict(token) == "keys_unavailable"
        assert deploy({"trust": {"ca_file": authority.ca_file}}, provider=provider).verdict(token) == "permit"


def test_connections_past_the_limit_get_503(deploy, provider):
    rescind = deploy({"gate": {"max_connections": 2, "client_timeout": "10m"}})
    with connect(rescind.addresses["gate"]), connect(rescind.addresses["gate"]):
        refused = rescind.check(provider.token("jane"))
        assert refused.status == 503 and refused.headers["Retry-After"]
    eventually(lambda: rescind.check(provider.token("jane")).status == 200)


def test_slow_connections_are_closed_and_give_their_places_back(deploy, provider):
    rescind = deploy({"gate": {"max_connections": 2, "client_timeout": "2s"}})
    with connect(rescind.addresses["gate"]) as silent, connect(rescind.addresses["gate"]) as slow:
        slow.sendall(b"GET /v1/check HTTP/1.1\r\nHost: ")
        assert [silent.recv(1), slow.recv(1)] == [b"", b""]
        eventually(lambda: rescind.check(provider.token("jane")).status == 200)


def test_a_request_in_flight_counts_against_the_limit_and_is_drained(deploy, provider):
    rescind = deploy({"ingest": {"max_requests": 1}})
    rescind.enforce(provider.event("session-revoked", "omar"))
    fetching, may_answer = threading.Event(), threading.Event()
    provider.rotate()

    def slow_keys(_):
        fetching.set()
        may_answer.wait(60)
        return {"keys": [key.jwk for key in provider.keys]}

    provider.route("GET", provider.jwks_path, slow_keys)
    node = rescind.nodes[0]
    with ThreadPoolExecutor() as pool:
        in_flight = pool.submit(node.push, provider.event("session-revoked", "jane"))
        assert fetching.wait(60)
        assert node.push("anything").status == 503
        exited = pool.submit(node.terminate)
        eventually(lambda: "draining" in node.log)
        may_answer.set()
        assert (in_flight.result().status, exited.result()) == (202, 0)
    node.start()
    assert rescind.verdict(provider.token("jane")) == "subject_revoked"
