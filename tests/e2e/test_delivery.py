"""Events that Rescind fetches: by polling (RFC 8936), and from a sender's own Kafka topic."""

import contextlib
import json
import sqlite3

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from kit import Key, eventually, fresh, kafka_admin
from kit.transmitter import Transmitter, declare_stream, stream_metric


@pytest.fixture
def idp(provider):
    return Transmitter(provider)


@pytest.fixture
def poller(deploy, idp):
    """Not running yet. It polls a stream that was made by other means."""
    url = idp.create().configuration["delivery"]["endpoint_url"]
    return declare_stream(deploy(start=False), idp, poll_url=url)


def is_disabled(rescind, provider, user):
    return rescind.verdict(provider.token(user)) == "account_disabled"


@contextlib.contextmanager
def journal_locked(rescind):
    """The embedded journal takes no write meanwhile."""
    file = rescind.folder / "data/journal.sqlite"
    with contextlib.closing(sqlite3.connect(file, timeout=60, isolation_level=None)) as database:
        database.execute("BEGIN IMMEDIATE")
        yield


def test_a_backlog_is_drained_and_bad_sets_are_reported(poller, idp, provider):
    bad = {
        idp.send("not a JWT", jti="text"): "invalid_request",
        idp.send({"not": "a string"}, jti="object"): "invalid_request",
        idp.send(provider.event("account-disabled", "john", padding="x" * 300_000)): "invalid_request",
        idp.send(provider.event("account-disabled", "john", key=Key(kid=provider.key.kid))): "invalid_key",
        idp.send(provider.event("account-disabled", "john", claims={"aud": "other"})): "invalid_audience",
    }
    good = {idp.send(provider.event("account-disabled", f"user-{number}")) for number in range(300)}
    poller.start()
    eventually(lambda: not idp.stream.waiting)
    assert idp.acknowledged == good
    assert {jti: error["err"] for jti, error in idp.errors.items()} == bad
    poller.sync()
    assert is_disabled(poller, provider, "user-299") and not is_disabled(poller, provider, "john")
    assert not idp.calls("/ssf/stream") and not idp.calls("/ssf/poll")[0].json["returnImmediately"]


def test_killing_the_poller_before_the_journal_has_the_event_loses_nothing(poller, idp, provider):
    node = poller.start()
    with journal_locked(poller):
        jti = idp.send(provider.event("account-disabled", "jane"))
        eventually(lambda: idp.times_polled[jti] >= 2, "a poll that leaves it unacknowledged")
        node.kill()
    assert (idp.acknowledged, idp.errors) == (set(), {})

    node.start()
    eventually(lambda: jti in idp.acknowledged)
    poller.sync()
    assert is_disabled(poller, provider, "jane")


def test_killing_the_poller_as_it_acknowledges_loses_nothing(poller, idp, provider):
    node = poller.start()

    def kill_at_the_acknowledgement(request):
        if request.json.get("ack"):
            node.kill()

    idp.intercept = kill_at_the_acknowledgement
    jti = idp.send(provider.event("account-disabled", "jane"))
    eventually(lambda: jti in idp.acknowledged)
    assert not node.running and not idp.stream.waiting

    node.start()
    poller.sync()
    assert is_disabled(poller, provider, "jane")


def test_a_failed_poll_is_repeated_with_its_acknowledgements(poller, idp, provider):
    failures = [503, (200, "not JSON")]
    idp.intercept = lambda request: request.json.get("ack") and failures and failures.pop()
    jti = idp.send(provider.event("account-disabled", "jane"))
    node = poller.start()
    eventually(lambda: jti in idp.acknowledged)
    assert [request.json.get("ack") for request in idp.calls("/ssf/poll")[:4]] == [None, [jti], [jti], [jti]]
    eventually(lambda: stream_metric(node, "healthy") == 1)


def test_retry_after_is_heeded(poller, idp, provider):
    idp.intercept = lambda _: (429, "", {"Retry-After": 900})
    poller.configure({"trust": {"key_refresh": "1s"}})
    node = poller.start()
    eventually(lambda: stream_metric(node, "healthy") == 0)
    # Fetches of keys serve as the clock. Mere back-off would have polled again by the time of these.
    fetches = len(idp.calls(provider.jwks_path))
    eventually(lambda: len(idp.calls(provider.jwks_path)) >= fetches + 3)
    assert len(idp.calls("/ssf/poll")) == 1
    assert node.terminate() == 0


def test_a_polled_set_waits_for_unreachable_keys(poller, idp, provider):
    provider.route("GET", provider.jwks_path, 503)
    forged = provider.event("account-disabled", "john", key=Key(kid=provider.key.kid))
    sent = {idp.send(provider.event("account-disabled", "jane")), idp.send(forged)}
    poller.configure({"trust": {"key_refresh": "1s"}})
    poller.start()
    eventually(lambda: sent <= idp.acknowledged)

    provider.route("GET", provider.jwks_path, {"keys": [provider.key.jwk]})
    poller.sync()
    eventually(lambda: is_disabled(poller, provider, "jane"))
    assert poller.verdict(provider.token("john")) == "permit"


def test_sets_and_signals_come_from_kafka_topics(deploy, provider, kafka):
    sets, signals = fresh("sets"), fresh("signals")
    admin, producer = kafka_admin(kafka), Producer({"bootstrap.servers": kafka})

    def create(topic):
        admin.create_topics([NewTopic(topic, 1)])[topic].result()

    def publish(topic, *values):
        for value in values:
            producer.produce(topic, value)
        assert producer.flush(60) == 0

    create(sets)
    forged = provider.event("account-disabled", "john", key=Key(kid=provider.key.kid))
    publish(sets, b"\xff not a SET", None, forged, provider.event("account-disabled", "jane"))
    config = {
        "journal": {"partitions": 1},
        "clients": {"soc": {"may": ["signal"]}},
        "streams": {"idp": {"topic": sets}, "soc": {"topic": signals}},
    }
    rescind = deploy(config, journal="kafka")
    node = rescind.node("ingest")
    eventually(lambda: is_disabled(rescind, provider, "jane"))
    assert rescind.verdict(provider.token("john")) == "permit"
    eventually(lambda: node.log.count("a record is passed over") == 3)

    eventually(lambda: stream_metric(node, "healthy", "soc") == 0)
    create(signals)
    publish(signals, "{}", json.dumps({"identity_id": "agent", "signal_type": "retirement", "source": "siem"}))
    eventually(lambda: rescind.verdict(provider.token("agent")) == "account_purged")
    eventually(lambda: stream_metric(node, "healthy", "soc") == 1)

    assert node.terminate() == 0
    publish(sets, provider.event("account-disabled", "joan"))
    node.start()
    eventually(lambda: is_disabled(rescind, provider, "joan"))
    assert node.terminate() == 0
    assert node.log.count("a record is passed over") == 4, "it goes on where it stopped"
