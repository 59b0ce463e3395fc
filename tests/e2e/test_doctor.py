"""`rescind doctor` finds each fault, and says how to mend it."""

from email.utils import formatdate

import pytest

from kit import Kafka, Provider, Redis, eventually, free_port, now
from kit.subjects import opaque

OPERATOR = {"clients": {"ops": {"secret": "an-operators-long-secret", "may": ["operate"]}}}


def faults(rescind):
    """The problems that are faults, by area."""
    checks = rescind.cli_json("doctor", expect=1)
    assert all(finding["remedy"] for check in checks for finding in check["findings"])
    faulty = [check for check in checks if check["status"] == "fault"]
    return {check["area"]: " ".join(finding["problem"] for finding in check["findings"]) for check in faulty}


def test_a_set_up_that_never_ran_has_no_fault_and_stays_untouched(deploy):
    rescind = deploy(OPERATOR, blocklist="redis", start=False)
    assert rescind.cli("doctor").stdout.splitlines()[-1].startswith("0 faults")
    assert not (rescind.folder / "data").exists()


def test_a_running_deployment_is_checked_in_every_area(deploy, provider):
    rescind = deploy(OPERATOR, journal="kafka", blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "jane"))
    areas = {check["area"] for check in rescind.cli_json("doctor")}
    assert areas >= {"configuration", "journal", "processor", "blocklist", "keys", "clock", "brokers", "groups"}


def test_missing_topics_are_a_fault_unless_they_will_be_made(deploy):
    rescind = deploy(journal="kafka", start=False)
    rescind.cli("doctor")
    rescind.configure({"journal": {"create_topics": False}})
    assert "does not exist" in faults(rescind)["journal"]


def test_keys_and_a_cache_that_cannot_be_reached(deploy, provider):
    nothing = {"kind": "redis", "url": f"redis://127.0.0.1:{free_port()}"}
    rescind = deploy({"issuers": {"corp": {"jwks_uri": f"{provider.url}/moved"}}}, blocklist=nothing, start=False)
    found = faults(rescind)
    assert found.keys() == {"keys", "blocklist"}
    assert "404" in found["keys"]


def test_a_stopped_processor_and_a_cache_that_evicts_or_is_empty(deploy, provider):
    with Redis() as redis:
        rescind = deploy({"gate": {"max_staleness": "1ms"}}, blocklist=redis, start=False)
        rescind.start("ingest")
        assert rescind.push(provider.event("account-disabled", "jane")).status == 202
        redis.command("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
        found = faults(rescind)
    assert "is not processed" in found["processor"]
    assert "evicts" in found["blocklist"]
    assert "incomplete" in found["blocklist"]


def test_a_cache_that_no_projector_keeps_is_stale(deploy):
    rescind = deploy(blocklist="redis")
    rescind.nodes[0].kill()
    rescind.configure({"gate": {"max_staleness": "1ms"}})
    eventually(lambda: "stale" in faults(rescind)["blocklist"])


def test_a_providers_clock_is_read_from_its_date_header(deploy, provider):
    keys = {"keys": [provider.key.jwk]}
    provider.route("GET", provider.jwks_path, lambda _: (200, keys, {"Date": formatdate(now() + 600, usegmt=True)}))
    [clock] = [check for check in deploy(start=False).cli_json("doctor", expect=1) if check["area"] == "clock"]
    assert (clock["status"], clock["summary"].split()[-1]) == ("fault", "ahead")


def findings_of(rescind, area, **options):
    """By the name of each check, as one text."""
    checks = [check for check in rescind.cli_json("doctor", expect=None, **options) if check["area"] == area]
    return {it["name"]: " ".join(f"{one['problem']}: {one['remedy']}" for one in it["findings"]) for it in checks}


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ({"active": False}, None),
        ((401, {"error": "invalid_client"}), "check issuers.corp.client"),
        ({"active": True}, "calls a made-up token active"),
        ("<html>", "not a JSON object"),
    ],
)
def test_introspection_is_tried_with_a_made_up_token(deploy, provider, answer, words):
    endpoint = provider.route("POST", "/introspect", answer)
    issuer = {"opaque_tokens": True, "client": {"id": "a", "secret": "b"}, "introspection_endpoint": endpoint}
    rescind = deploy({"issuers": {"corp": issuer}}, start=False)
    if words:
        assert faults(rescind).keys() == {"introspection"}
    found = findings_of(rescind, "introspection")["issuers.corp"]
    assert words in found if words else not found


def test_a_broker_that_advertises_a_wrong_address_is_named(deploy):
    nowhere = f"127.0.0.1:{free_port()}"
    with Kafka(settings={"advertised.listeners": f"PLAINTEXT://{nowhere}"}) as kafka:
        found = eventually(lambda: findings_of(deploy(journal=kafka, start=False), "brokers").get(""))
    assert f"advertises {nowhere}" in found and "advertised.listeners" in found


@pytest.mark.parametrize(
    ("status", "words"),
    [(403, "allow CONNECT to this host"), (407, "the proxy's user and password"), (None, "reached")],
)
def test_a_proxy_that_is_in_the_way_is_named(deploy, web, status, words):
    web.route("CONNECT", "*", status)
    rescind = deploy({"issuers": {"corp": {"jwks_uri": "https://idp.example.com/keys"}}}, start=False)
    proxy = web.url if status else f"http://127.0.0.1:{free_port()}"
    variables = {"HTTPS_PROXY": proxy, "https_proxy": proxy, "NO_PROXY": "", "no_proxy": ""}
    found = findings_of(rescind, "keys", env=variables)["issuers.corp"]
    assert words in found and "trust.ca" not in found


@pytest.mark.parametrize(
    ("issue", "is_trusted", "words"),
    [
        (lambda authority: authority.issue(), False, "to trust.ca"),
        (lambda authority: authority.as_a_server(), True, "basicConstraints=CA:FALSE"),
        (lambda authority: authority.as_a_server(), False, "basicConstraints=CA:FALSE"),
        (lambda authority: authority.issue(hosts=["other.example.com"]), True, "subjectAltName"),
    ],
)
def test_what_is_wrong_with_a_certificate_is_named(deploy, authority, issue, is_trusted, words):
    certificate = issue(authority)
    with Provider(tls=certificate) as provider:
        trust = {"trust": {"ca_file": str(certificate.ca_file)}} if is_trusted else {}
        assert words in findings_of(deploy(trust, provider=provider, start=False), "keys")["issuers.corp"]


def test_each_sender_is_shown_with_when_it_was_last_heard(deploy, provider):
    senders = {name: provider.as_transmitter() for name in ("silent", "verified")}
    clients = OPERATOR["clients"] | {"soc": {"secret": "a-tools-long-secret", "may": ["signal"]}}
    rescind = deploy({"transmitters": senders, "clients": clients})
    rescind.enforce(provider.event("account-disabled", "jane"))
    rescind.enforce(provider.event("verification", opaque("a-stream")), transmitter="verified")
    # So that the search has to go further back than it first does.
    (rescind.folder / "leavers.txt").write_text("user\n" + "".join(f"user-{number}\n" for number in range(1100)))
    rescind.cli("revoke", "--file", "leavers.txt", "--reason", "a test", "--wait")

    checks = [check for check in rescind.cli_json("doctor") if check["area"] == "sender"]
    assert {it["name"]: (it["status"], *it["summary"].split()[:2]) for it in checks} == {
        "transmitters.idp": ("ok", "last", "heard"),
        "transmitters.verified": ("warning", "last", "verified"),
        "transmitters.silent": ("warning", "never", "heard"),
        "clients.soc": ("warning", "never", "heard"),
    }
