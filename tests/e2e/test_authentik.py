"""Streams at authentik, whose API shows and changes less than SSF defines."""

import pytest

from kit import EVENT_AUDIENCE, EVENT_TYPES, eventually
from kit.authentik import VERIFICATION, Authentik
from kit.health import Connector
from kit.operating import stop
from kit.transmitter import PUSH


def declare(deploy, secret=None, **settings):
    rescind = deploy({"transmitters": {"idp": {"authorization": secret}}}, start=False)
    stream = {"preset": "authentik", "authorization": Authentik.TOKEN, "properties": {"aud": [EVENT_AUDIENCE]}}
    stream |= {"push_url": f"http://{rescind.addresses['ingest']}/v1/events/idp", "verify_every": "300ms"}
    rescind.configure({"streams": {"idp": stream | settings}})
    return rescind, Connector(rescind, "stream", "idp")


def restart(rescind, changes=None):
    rescind.sync()
    stop(rescind)
    rescind.configure(changes or {})
    rescind.nodes[0].start()


def a_logout_arrives(rescind, authentik, user):
    authentik.send("session-revoked", user)
    rescind.sync()
    assert rescind.verdict(authentik.provider.token(user)) == "subject_revoked"


def rounds_pass(provider, count=3):
    def rounds():
        return len(provider.requests_to("/.well-known/ssf-configuration"))

    before = rounds()
    eventually(lambda: rounds() > before + count)


def add_anothers_stream(authentik, web):
    """With an id that sorts first."""
    delivery = {"method": PUSH, "endpoint_url": web.route("POST", "/theirs", 202)}
    return authentik.add("0", delivery, [EVENT_TYPES["session-revoked"]], ["them"])


def test_the_older_gets_one_stream_for_good(deploy, provider):
    authentik = Authentik(provider, is_newer=False)
    rescind, stream = declare(deploy)
    rescind.start()
    stream.becomes_healthy()
    a_logout_arrives(rescind, authentik, "jane")

    restart(rescind)
    stream.becomes_healthy()
    rounds_pass(provider)
    assert authentik.created == 1
    assert (stream.check()["status"], "cannot show its streams" in stream.findings()) == ("warning", True)


def test_the_older_sends_no_secret_and_so_is_not_healthy_with_one(deploy, provider):
    authentik = Authentik(provider, is_newer=False)
    rescind, stream = declare(deploy, "Bearer push-secret")
    rescind.start()
    stream.is_found_out("remove transmitters.idp.authorization")

    restart(rescind, {"transmitters": {"idp": {"authorization": None}}})
    stream.becomes_healthy()
    a_logout_arrives(rescind, authentik, "jane")


def test_the_newer_keeps_verification_through_an_update(deploy, provider):
    authentik = Authentik(provider, is_newer=True)
    rescind, stream = declare(deploy, "Bearer push-secret")
    rescind.start()
    stream.becomes_healthy()
    restart(rescind, {"streams": {"idp": {"events": ["session-revoked"]}}})
    stream.becomes_healthy()
    [ours] = authentik.streams.values()
    assert sorted(ours["events_requested"]) == sorted([EVENT_TYPES["session-revoked"], VERIFICATION])
    assert authentik.created == 1


def test_a_stream_that_has_lost_verification_gets_it_back(deploy, provider):
    """Release 39681ca patched it away."""
    authentik = Authentik(provider, is_newer=True)
    rescind, stream = declare(deploy, events=["session-revoked"], verify_within="1s")
    delivery = {"method": PUSH, "endpoint_url": rescind.config["streams"]["idp"]["push_url"]}
    ours = authentik.add("1", delivery, [EVENT_TYPES["session-revoked"]], [EVENT_AUDIENCE])
    rescind.start()
    stream.becomes_healthy()
    assert VERIFICATION in ours["events_requested"] and authentik.created == 0


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_new_push_secret_takes_a_new_stream(deploy, provider, web, is_shared):
    authentik = Authentik(provider, is_newer=True)
    if is_shared:
        add_anothers_stream(authentik, web)
    rescind, stream = declare(deploy, "Bearer old-secret")
    rescind.start()
    stream.becomes_healthy()

    restart(rescind, {"transmitters": {"idp": {"authorization": "Bearer new-secret"}}})
    stream.becomes_healthy()
    rounds_pass(provider)
    a_logout_arrives(rescind, authentik, "jane")
    assert (authentik.created, len(authentik.streams)) == (2, 1 + is_shared)
    assert "it was made again" in stream.findings()


def test_a_stranger_without_the_secret_cannot_have_the_stream_made_again(deploy, provider, partner):
    authentik = Authentik(provider, is_newer=True)
    rescind, stream = declare(deploy, "Bearer push-secret")
    rescind.start()
    stream.becomes_healthy()
    old = provider.event("session-revoked", "jane")
    forged = provider.event("session-revoked", "jane", key=partner.key, claims={"iat": 4_000_000_000})
    for event in (old, forged, "junk"):
        assert rescind.push(event, bearer="a-guess").status == 400
    rounds_pass(provider, 6)
    assert (authentik.created, stream.health()) == (1, "healthy")


def test_our_stream_is_found_behind_another_receivers(deploy, provider, web):
    authentik = Authentik(provider, is_newer=True)
    theirs = add_anothers_stream(authentik, web)
    before = dict(theirs)
    rescind, stream = declare(deploy, "Bearer push-secret")
    rescind.start()
    stream.becomes_healthy()
    rounds_pass(provider)
    restart(rescind)
    stream.becomes_healthy()
    rounds_pass(provider)

    assert (authentik.created, theirs) == (1, before)
    a_logout_arrives(rescind, authentik, "jane")
    [ours] = authentik.streams.keys() - {"0"}
    assert rescind.cli_json("stream", "read", "idp")[0]["stream_id"] == ours
    assert stream.check()["status"] == "ok"


def test_replicas_that_start_together_end_with_one_stream(deploy, provider, web):
    authentik = Authentik(provider, is_newer=True)
    add_anothers_stream(authentik, web)
    rescind, stream = declare(deploy)
    rescind.start_apart("ingest", "ingest", "ingest", "processor", "gate")
    stream.becomes_healthy()
    eventually(lambda: len(authentik.streams) == 2)
    a_logout_arrives(rescind, authentik, "jane")


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"authorization": "Bearer new"}, "without the secret"),
        ({"audiences": ["typo"]}, "audiences of transmitters.idp"),
    ],
)
def test_an_older_stream_that_once_worked_shows_refused_pushes(deploy, provider, mistake, words):
    authentik = Authentik(provider, is_newer=False)
    rescind, stream = declare(deploy)
    rescind.start()
    stream.becomes_healthy()
    restart(rescind, {"transmitters": {"idp": mistake}})
    stream.becomes_healthy()
    authentik.send("session-revoked", "jane")
    stream.is_found_out(words)
