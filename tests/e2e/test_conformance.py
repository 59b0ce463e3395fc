"""The seven receiver scenarios of the OpenID conformance suite, against a stand-in. This is no certification."""

import pytest

from kit import EVENT_TYPES, Provider, eventually, now, subjects
from kit.transmitter import POLL, PUSH, Transmitter, declare_stream

INTEROP_EVENTS = ["session-revoked", "credential-change", "device-compliance-change"]
MEMBERS = {
    "assurance-level-change": {"namespace": "NIST-AAL", "current_level": "nist-aal1"},
    "credential-change": {"credential_type": "password", "change_type": "update"},
    "credential-compromise": {"credential_type": "password"},
    "device-compliance-change": {"previous_status": "compliant", "current_status": "not-compliant"},
    "risk-level-change": {"principal": "USER", "current_level": "HIGH"},
    "token-claims-change": {"claims": {"events": {EVENT_TYPES["token-claims-change"]: {"claims": {"role": "none"}}}}},
}

pytestmark = pytest.mark.parametrize("delivery", ["push", "poll"])


@pytest.fixture
def provider():
    with Provider("RS256", path="/test/a/rescind") as provider:
        yield provider


@pytest.fixture
def suite(provider):
    return Transmitter(provider, single=True)


@pytest.fixture
def rescind(deploy, suite, delivery):
    """Not running yet. Every scenario ends with the stream's deletion, and with no SET refused."""
    rescind = declare_stream(deploy({"transmitters": {"idp": {"strict": True}}}, start=False), suite, delivery)
    yield rescind
    rescind.close()
    rescind.cli("stream", "delete", "idp")
    assert (suite.streams, suite.errors) == ({}, {})


def verified(suite):
    return eventually(lambda: suite.acknowledged.intersection(suite.verifications))


def test_stream_create_delete(rescind, suite, delivery):
    [created] = rescind.cli_json("stream", "create", "idp")
    assert created["stream_id"] == suite.stream.configuration["stream_id"]
    [request] = suite.calls("/ssf/stream", "POST")
    assert request.json.keys() == {"delivery", "events_requested", "description"}
    assert request.json["delivery"]["method"] == {"push": PUSH, "poll": POLL}[delivery]


def test_happypath(rescind, suite):
    [created] = rescind.cli_json("stream", "create", "idp")
    assert rescind.cli_json("stream", "read", "idp") == [created]
    for operation, method, event in [("update", "PATCH", "session-revoked"), ("replace", "PUT", "account-disabled")]:
        rescind.configure({"streams": {"idp": {"events": [event]}}})
        [changed] = rescind.cli_json("stream", operation, "idp")
        assert changed["events_delivered"] == [EVENT_TYPES[event]]
        assert len(suite.calls("/ssf/stream", method)) == 1


def test_stream_status_update(rescind, suite):
    rescind.cli("stream", "create", "idp")
    for operation, status in [("pause", "paused"), ("disable", "disabled"), ("enable", "enabled")]:
        rescind.cli("stream", operation, "idp", "--reason", "a test")
        assert suite.stream.status == rescind.cli_json("stream", "status", "idp")[0]["status"] == status
    assert suite.calls("/ssf/status", "POST")[0].json["reason"] == "a test"


def test_stream_verification(rescind, suite):
    rescind.start()
    verified(suite)
    assert suite.calls("/ssf/verify")[0].json["state"]


def test_unsolicited_stream_verification(rescind, suite):
    suite.answers_verifications = False
    rescind.start()
    eventually(lambda: suite.stream)
    jti = suite.notify("verification")
    eventually(lambda: jti in suite.acknowledged)


def test_stream_supported_events(rescind, suite, provider):
    rescind.start()
    verified(suite)
    names = [uri.rpartition("/")[2] for uri in suite.stream.configuration["events_delivered"]]
    assert len(names) == 16
    jane = subjects.email("jane@example.com")
    sent = {suite.send(provider.event(name, jane, at=now(), **MEMBERS.get(name, {}))) for name in names}
    eventually(lambda: sent <= suite.acknowledged)


def test_stream_caep_interop(rescind, suite, provider):
    suite.supported = [EVENT_TYPES[name] for name in INTEROP_EVENTS]
    suite.intercept = lambda request: request.method in ("PATCH", "PUT") and 405
    rescind.start()
    verified(suite)
    assert any("stream_id" in request.query for request in suite.calls("/ssf/stream", "GET"))
    assert suite.calls("/ssf/status", "GET")

    common = {"at": now() * 1000, "reason_admin": {"en": "a test"}}
    sent = {suite.send(provider.event(name, "jane", **common, **MEMBERS.get(name, {}))) for name in INTEROP_EVENTS}
    eventually(lambda: sent <= suite.acknowledged)
    rescind.sync()
    assert rescind.verdict(provider.token("jane", iat=now() - 600)) == "subject_revoked"
